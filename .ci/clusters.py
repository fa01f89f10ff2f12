#!/usr/bin/env python3
"""Runs the files of `examples/clusters`, and checks that each gets the verdict that `docs/clusters.md` gives.

A sweep that must pass must also have done its work: its operations must succeed, and its faults must happen. A sweep that
must fail must do so for the right reason. The long form runs all seeds, shrinks the failures, and adds the versions with
published bugs, which it installs with micromamba.
"""

import argparse
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "twinclock"
LEAST_OK_A_RUN = 50
EVERY_FAULT = """partition flapping loss delay hold crash kill pause clock-jump slow-disk full-disk disk-errors torn-writes
small-buffers short-transfers resets accept-errors interrupts lookup-errors stop clock-drift call-delay slow-host stalled-thread"""
CRASH = "crash(-at(-sync)?)?"
LOST = "a set has lost an element that was acknowledged"
DAMAGE = "could not locate a valid checkpoint record|pg_amcheck"


@dataclass
class Sweep:
    name: str
    arguments: str
    seeds: tuple[int, int]
    """For the short form and for the long form. With 0, the sweep is left out."""
    faults: str = ""
    """The kinds of fault that must happen. The short form needs only one of them."""
    failure: str = ""
    """A pattern that the message of the failure must match. Without one, the sweep must pass."""
    shrunk_to: str = ""
    """A pattern that the list of the shrunk case's faults must match."""
    shrinks_in_short_form: bool = False
    package: str = ""
    """A package of conda-forge, to use in place of the machine's server."""
    is_branched: bool = False
    """Whether the seeds share their set-up, and each branch is compared with the same run from its start."""


SWEEPS = [
    Sweep("redis", "redis.toml", (4, 500), faults="crash kill slow-disk"),
    Sweep(
        "redis-everysec",
        "redis.toml --set FSYNC=everysec",
        (50, 50),
        failure=LOST,
        shrunk_to=CRASH,
        shrinks_in_short_form=True,
    ),
    Sweep("redis-branches", "redis.toml", (4, 50), faults="crash kill slow-disk", is_branched=True),
    Sweep("sentinel", "sentinel.toml", (50, 50), failure=LOST, shrunk_to="partition( partition)*"),
    Sweep("postgres", "postgres.toml", (2, 200), faults="crash"),
    Sweep("postgres-branches", "postgres.toml", (0, 20), faults="crash", is_branched=True),
    Sweep("postgres-no-fsync", "postgres.toml --set FSYNC=off --keep-going", (2, 10), failure=DAMAGE),
    Sweep("etcd", "etcd.toml", (3, 500), faults=EVERY_FAULT),
    Sweep("etcd-branches", "etcd.toml", (0, 20), faults="crash partition", is_branched=True),
    Sweep("etcd-alone", "etcd-alone.toml", (2, 100), faults="crash kill slow-disk"),
    Sweep(
        "etcd-3.4.16",
        "etcd-alone.toml",
        (0, 100),
        failure="not linearizable",
        shrunk_to=f"((stall|slow)-disk )?{CRASH}",
        package="etcd=3.4.16",
    ),
    Sweep("serializable", "postgres-serializable.toml", (1, 20), faults="delay slow-disk"),
    Sweep("repeatable-read", "postgres-serializable.toml --set 'ISOLATION=repeatable read'", (0, 20), failure="G2-item"),
    Sweep("postgres-12.3", "postgres-serializable.toml", (0, 20), failure="G2-item", package="postgresql=12.3"),
    Sweep("postgres-13.2", "postgres-serializable.toml", (0, 20), faults="delay slow-disk", package="postgresql=13.2"),
]


def install(package: str) -> Path:
    """Returns the folder that has this package, and installs it there if need be."""
    prefix = CACHE / package.replace("=", "-")
    if not (prefix / "bin").exists():
        if not shutil.which("micromamba"):
            sys.exit(f"error: {package} comes from conda-forge: install micromamba, or name the other sweeps")
        subprocess.run(["micromamba", "create", "-qy", "-p", prefix, "-c", "conda-forge", package], check=True)
    return prefix


def problem_of_pass(sweep: Sweep, report: dict[str, Any], is_long: bool) -> str | None:
    counts, kinds = report["counts"], sweep.faults.split()
    missing = [kind for kind in kinds if not counts.get(f"faults.{kind}")]
    if not report["passed"]:
        return "it has failed"
    if counts.get("operations.ok", 0) < LEAST_OK_A_RUN * report["runs"]:
        return "too few operations have succeeded"
    if missing == kinds or missing and is_long:
        return f"these faults have not happened: {' '.join(missing)}"
    return None


def problem_of_failure(sweep: Sweep, report: dict[str, Any], shrinks: bool) -> str | None:
    failure = next((it for it in report["failures"] if re.search(sweep.failure, it["message"])), None)
    if not failure:
        return f"no failure matches `{sweep.failure}`"
    faults = " ".join(re.findall(r"^after \S+ for \S+ (\S+)", failure["case_text"] or "", re.MULTILINE))
    if shrinks and not re.fullmatch(sweep.shrunk_to, faults):
        return f"it was shrunk to `{faults}`, and not to `{sweep.shrunk_to}`"
    return None


def check(sweep: Sweep, command: Path, is_long: bool) -> bool:
    """Runs one sweep, prints its figures or its problem, and returns whether it is as expected."""
    shrinks = bool(sweep.shrunk_to) and (is_long or sweep.shrinks_in_short_form)
    options = ["--seeds", str(sweep.seeds[is_long]), "--shrink", "10min" if shrinks else "off"]
    if sweep.package:
        options += ["--set", f"PREFIX={install(sweep.package)}"]
    with tempfile.TemporaryDirectory() as out:
        path, before, folder = Path(out, "report.json"), os.times(), ROOT / "examples/clusters"
        if sweep.is_branched:
            folder = Path(shutil.copytree(folder, Path(out, "clusters")))
            file = folder / sweep.arguments.split()[0]
            file.write_text(f"shared_setup = true\n{file.read_text()}")
        run = subprocess.run(
            [ROOT / "interop/confine", command, "run", *shlex.split(sweep.arguments), *options, "--out", out, "--json", path],
            cwd=folder,
            env=os.environ | {"SIM_CHECK": str(int(sweep.is_branched))},
            stdout=subprocess.PIPE,
            text=True,
        )
        after = os.times()
        if run.returncode not in (0, 1) or not path.exists() or not path.stat().st_size:
            sys.exit(f"{run.stdout}error: {sweep.name}: the command has exited with {run.returncode}, and left no report")
        report = json.loads(path.read_text())
    problem = problem_of_failure(sweep, report, shrinks) if sweep.failure else problem_of_pass(sweep, report, is_long)
    if problem or is_long:
        print(run.stdout, end="")
    seconds = after.children_user + after.children_system - before.children_user - before.children_system
    verdict = f"seed {report['failures'][0]['seed']} fails" if report["failures"] else f"{report['runs']} seeds pass"
    print(f"{sweep.name}: {verdict}, in {seconds:.0f} s of processor time: {problem or 'as expected'}", flush=True)
    return not problem


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--long", action="store_true", help="run the long form")
    parser.add_argument("command", type=Path, help="the path of the twinclock command")
    parser.add_argument("names", nargs="*", help="the sweeps to run; the default is all")
    arguments = parser.parse_args()
    sweeps = {it.name: it for it in SWEEPS if it.seeds[arguments.long]}
    if unknown := [name for name in arguments.names if name not in sweeps]:
        parser.error(f"this form has no sweep {unknown[0]}, but only {', '.join(sweeps)}")
    results = [check(sweeps[name], arguments.command.resolve(), arguments.long) for name in arguments.names or sweeps]
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
