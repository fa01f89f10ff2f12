"""Two workloads for PostgreSQL. Usage: postgres_client.py create|add|read|transact

`add` inserts numbers into a table, and `read` reads them all. `transact` runs random transactions that read lists and
append to them.
"""

import os
import random
import sys
from typing import Any

import psycopg2
from psycopg2.extensions import TransactionRollbackError

from history import Refused, call, during_chaos, insist, unique

# Without keepalives, a client that waits for an answer would never learn of a crash.
DATABASE = "host=server dbname=postgres connect_timeout=2 keepalives_idle=1 keepalives_interval=1 tcp_user_timeout=3000"
TABLES = "create table numbers (number int primary key); create table lists (key int primary key, list int[])"
APPEND = "insert into lists values (%s, %s) on conflict (key) do update set list = lists.list || excluded.list"

Step = tuple[str, int, object]


def random_step() -> Step:
    """Picks one of five keys, which give way to new ones as the run goes on, so that lists stay short."""
    number = next(unique)
    key = number // 8 + random.randrange(5)
    return random.choice([("r", key, None), ("append", key, number)])


class Client:
    def __init__(self) -> None:
        self.cursor: psycopg2.extensions.cursor | None = None

    def sql(self, text: str, *arguments: object) -> list[Any]:
        """Runs a statement, and returns the first column of its rows."""
        if not self.cursor or self.cursor.connection.closed:
            try:
                self.cursor = psycopg2.connect(DATABASE).cursor()
            except psycopg2.OperationalError as error:
                raise Refused from error
            self.cursor.connection.autocommit = True
        self.cursor.execute(text, arguments)
        return [row[0] for row in self.cursor] if self.cursor.description else []

    def add(self) -> bool:
        number = next(unique)
        return call(lambda: self.sql("insert into numbers values (%s)", number), psycopg2.Error, f="add", value=number)

    def read(self) -> bool:
        return call(lambda: self.sql("select number from numbers"), psycopg2.Error, f="read")

    def step(self, f: str, key: int, element: object) -> Step:
        if f == "append":
            self.sql(APPEND, key, [element])
            return f, key, element
        return f, key, self.sql("select unnest(list) from lists where key = %s", key)

    def commit(self, steps: list[Step]) -> list[Step]:
        try:
            self.sql(f"begin isolation level {os.environ['ISOLATION']}")
            done = [self.step(*step) for step in steps]
            self.sql("commit")
            return done
        except TransactionRollbackError as error:
            self.sql("rollback")
            raise Refused from error

    def transact(self) -> bool:
        steps = [random_step() for _ in range(random.randint(1, 4))]
        return call(lambda: self.commit(steps), psycopg2.Error, f="txn", value=steps)


match sys.argv[1]:
    case "create":
        Client().sql(TABLES)
    case "add":
        during_chaos([Client().add for _ in range(3)], mean_pause=0.1)
    case "read":
        insist(Client().read)
    case "transact":
        during_chaos([Client().transact for _ in range(10)], mean_pause=0.01)
