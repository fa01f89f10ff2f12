"""Reads, writes and swaps random keys of etcd, or reads every key. Usage: etcd_registers.py mix|read MEMBER..."""

import json
import random
import sys
from base64 import b64decode, b64encode
from http.client import HTTPConnection, HTTPException
from typing import Any

from history import Refused, call, during_chaos, insist, unique

KEYS = range(8)


def encode(number: int) -> str:
    return b64encode(b"%d" % number).decode()


class Client:
    """A client of one member, through etcd's JSON gateway."""

    def __init__(self, member: str) -> None:
        self.connection = HTTPConnection(member, 2379, timeout=2)
        self.seen: dict[int, int] = {}

    def post(self, path: str, **body: object) -> Any:
        try:
            self.connection.request("POST", f"/v3/kv/{path}", json.dumps(body).encode())
            answer = json.load(self.connection.getresponse())
        except (OSError, HTTPException) as error:
            self.connection.close()  # The next request connects again.
            raise Refused if isinstance(error, ConnectionRefusedError) else OSError from error
        if "error" in answer:
            raise OSError(answer["error"])
        return answer

    def get(self, key: int) -> int | None:
        for found in self.post("range", key=encode(key)).get("kvs", []):
            self.seen[key] = int(b64decode(found["value"]))
            return self.seen[key]
        return None

    def put(self, key: int, value: int) -> None:
        self.post("put", key=encode(key), value=encode(value))

    def swap(self, key: int, old: int, new: int) -> None:
        compare = {"key": encode(key), "target": "VALUE", "value": encode(old)}
        put = {"request_put": {"key": encode(key), "value": encode(new)}}
        if not self.post("txn", compare=[compare], success=[put]).get("succeeded"):
            raise Refused

    def read(self, key: int) -> bool:
        return call(lambda: self.get(key), OSError, f="read", key=key)

    def mix(self) -> None:
        f, key, new = random.choice(["read", "read", "write", "cas"]), random.choice(KEYS), next(unique)
        if f == "read":
            self.read(key)
        elif f == "cas" and (old := self.seen.get(key)):
            call(lambda: self.swap(key, old, new), OSError, f="cas", key=key, value=[old, new])
        else:
            call(lambda: self.put(key, new), OSError, f="write", key=key, value=new)


action, *members = sys.argv[1:]
if action == "mix":
    during_chaos([Client(members[index % len(members)]).mix for index in range(6)], mean_pause=0.25)
else:
    for client in map(Client, members):
        for key in KEYS:
            insist(lambda: client.read(key))
