"""Adds numbers to a set in Redis, or reads the set. Usage: redis_set.py add|read SERVER | SENTINEL..."""

import sys

import redis

from history import call, during_chaos, insist, unique

action, *hosts = sys.argv[1:]
if len(hosts) == 1:
    store = redis.Redis(hosts[0], socket_timeout=1)
else:
    store = redis.Sentinel([(host, 26379) for host in hosts], socket_timeout=1).master_for("main")


def add() -> bool:
    number = next(unique)
    return call(lambda: store.sadd("numbers", number), redis.RedisError, f="add", value=number)


def read() -> bool:
    return call(lambda: sorted(map(int, store.smembers("numbers"))), redis.RedisError, f="read")


if action == "add":
    during_chaos([add] * 2, mean_pause=0.1)
else:
    insist(read)
