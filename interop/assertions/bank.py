"""Makes each kind of assertion through Antithesis's SDK. The argument chooses which one breaks."""

import sys
import time
from pathlib import Path

from antithesis import catalog, lifecycle, random
from antithesis.assertions import always, always_less_than, always_or_unreachable, reachable, sometimes, unreachable


def main(mode: str) -> None:
    catalog.register(catalog.scan_source(Path(__file__).read_text(), "bank.py"))
    lifecycle.setup_complete({})
    balance = -5 if mode == "overdraw" else 5
    always(balance >= 0, "no overdraft", {"balance": balance})
    always_less_than(balance, 100, "no fortune")
    sometimes(mode != "unlucky", "lucky")
    sometimes(random.get_random() % 2 == 0, "heads")
    if mode != "lazy":
        reachable("audited")
    if mode == "rare":
        always_or_unreachable(False, "rarely checked")
    if mode == "trespass":
        unreachable("the vault")
    time.sleep(100)


main(sys.argv[1])
