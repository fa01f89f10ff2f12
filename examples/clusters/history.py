"""What the clients share: they work side by side during the chaos, and record each call in the history."""

import itertools
import json
import os
import random
import threading
import time
from collections.abc import Callable

_device = os.open("/dev/history", os.O_WRONLY)

unique = itertools.count(1)
"""Numbers to write. Each is used once, so that a read shows which write it has seen."""


class Refused(Exception):
    """The server has said that the request had no effect."""


def record(**fields: object) -> None:
    line = json.dumps({"process": threading.current_thread().name, **fields})
    os.write(_device, f"{line}\n".encode())


def call(request: Callable[[], object], errors: type[Exception], **operation: object) -> bool:
    """Records a request and its answer, and returns whether it has succeeded.

    After one of the `errors`, nobody knows whether the request has taken effect.
    """
    record(type="invoke", **operation)
    try:
        answer = request()
        record(type="ok", value=answer if operation["f"] in ("read", "txn") else None)
        return True
    except Refused:
        record(type="fail")
    except errors:
        record(type="info")
    return False


def during_chaos(clients: list[Callable[[], object]], mean_pause: float) -> None:
    """Gives each client a thread, which calls it again and again until the chaos is over."""
    end = time.monotonic() + int(os.environ["CHAOS_SECONDS"])

    def repeat(client: Callable[[], object]) -> None:
        while time.monotonic() < end:
            client()
            time.sleep(random.expovariate(1 / mean_pause))

    def fail(crash: threading.ExceptHookArgs) -> None:
        threading.__excepthook__(crash)
        os._exit(1)

    threading.excepthook = fail  # Otherwise a bug in a client would only end its thread.
    for client in clients:
        threading.Thread(target=repeat, args=[client]).start()


def insist(attempt: Callable[[], bool]) -> None:
    """Tries once a second until an attempt succeeds, for up to a minute."""
    for _ in range(60):
        if attempt():
            return
        time.sleep(1)
    raise SystemExit("the cluster still does not answer, though all faults are healed")
