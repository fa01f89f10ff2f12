"""Follows each tutorial as a reader would, in an empty folder beside a link to this checkout.

A page is read from the top:

- A `console` block is run as one script. Its lines that begin with `$ ` are the commands, and the others
  must be what they print. `...` stands for any lines, and after `<!-- times vary -->` any decimal does for one.
- Any other block follows a line that ends with a file's name in backticks and a colon. The first such
  block is the whole file. In a later one, each function replaces that of its name, and the rest is added.
- `<!-- picture of PAGE, WIDTHxHEIGHT -->` before an image says what that shows. `--pictures` takes it again.

Arguments name the pages, and the default is all. The crates get this checkout's lock file.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[2]
STEP = re.compile(
    r"^(?P<lead>[^\n]*)\n+```(?P<language>\w+)\n(?P<body>.*?)^```$"
    r"|^<!-- picture of (?P<page>\S+), (?P<width>\d+)x(?P<height>\d+) -->\n!\[[^]]*\]\((?P<image>[^)]+)\)",
    re.MULTILINE | re.DOTALL,
)


def items(source: str) -> list[str]:
    """Splits Rust code into its top-level items, which must be separated by empty lines."""
    return re.split(r"\n\n(?=\S)", source.strip("\n"))


def function_name(item: str) -> str | None:
    found = re.search(r"^(?:pub )?(?:async )?fn (\w+)", item, re.MULTILINE)
    return found[1] if found else None


def edited(source: str, change: str) -> str:
    kept = items(source)
    for item in items(change):
        names, name = [function_name(it) for it in kept], function_name(item)
        if name is not None and name in names:
            kept[names.index(name)] = item
        else:
            kept.append(item)
    return "\n\n".join(kept) + "\n"


def pattern(expected: Sequence[str], times_vary: bool) -> str:
    def of_line(line: str) -> str:
        if line == "...":
            return r"(?:.*\n)*?"
        exact = re.escape(line) + r"\n"
        return re.sub(r"\d+\\\.\d+", r"[\\d.]+", exact) if times_vary else exact

    return "".join(map(of_line, expected))


class Reader:
    """One reader's folder and shell."""

    def __init__(self, home: Path, builds: Path) -> None:
        self.home, self.folder, self.builds = home, home, builds
        self.written: set[Path] = set()

    def write(self, name: str, text: str) -> None:
        path = self.folder / name
        path.parent.mkdir(exist_ok=True)
        path.write_text(edited(path.read_text(), text) if path in self.written else text)
        self.written.add(path)

    def start(self, commands: list[str]) -> None:
        """Runs `cargo new`, `cd` and each `cargo add`. These commands drop unneeded entries from the lock file."""
        self.run([f"{commands[0]} --quiet"])
        self.folder = self.home / commands[1].removeprefix("cd ")
        if self.builds.exists():
            shutil.move(self.builds, self.folder / "target")
        for command in commands[2:]:
            shutil.copy(CHECKOUT / "Cargo.lock", self.folder)
            self.run([f"{command} --quiet"])
        shutil.copy(CHECKOUT / "Cargo.lock", self.folder)

    def run(self, commands: list[str], expected: Sequence[str] = (), times_vary: bool = False) -> None:
        print("\n".join(f"$ {it}" for it in commands), flush=True)
        status, output = self.shell("\n".join(commands))
        print(output, end="", flush=True)
        if (status != 0) != any("FAILED" in line for line in expected):
            sys.exit(f"error: that ended with status {status}")
        if not re.fullmatch(pattern(expected, times_vary), output):
            sys.exit("error: the page says that it prints:\n" + "\n".join(expected))

    def shell(self, script: str) -> tuple[int, str]:
        ours = ("SIM_", "CARGO_TARGET_DIR", "RUST_BACKTRACE")
        environment = {name: value for name, value in os.environ.items() if not name.startswith(ours)}
        environment |= {"CARGO_NET_OFFLINE": "true", "RUSTFLAGS": "-D warnings", "NO_PROXY": "127.0.0.1"}
        done = subprocess.run(
            ["bash", "-ec", script],
            cwd=self.folder,
            env=environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=1800,
        )
        lines = done.stdout.replace(str(self.home), "/code").strip("\n").splitlines()
        return done.returncode, "".join(line.rstrip() + "\n" for line in lines)

    def photograph(self, page: str, size: str, image: Path) -> None:
        flags = ["--headless", "--no-sandbox", "--hide-scrollbars", f"--window-size={size}"]
        address = (self.folder / page).as_uri()
        subprocess.run(["chromium", *flags, f"--screenshot={image}", address], check=True, capture_output=True)

    def leave(self) -> None:
        """Keeps the build folder for the next tutorial."""
        if (self.folder / "target").exists():
            shutil.rmtree(self.folder / "target/twinclock", ignore_errors=True)
            shutil.move(self.folder / "target", self.builds)


def follow(page: Path, reader: Reader, takes_pictures: bool) -> None:
    steps = list(STEP.finditer(page.read_text()))
    if 2 * sum(not step["page"] for step in steps) != page.read_text().count("```"):
        sys.exit("error: a block would be passed over: give each one word as its language")
    for step in steps:
        if step["page"]:
            if not (reader.folder / step["page"]).is_file():
                sys.exit(f"error: {step['page']} has not been written")
            if takes_pictures:
                reader.photograph(step["page"], f"{step['width']},{step['height']}", page.parent / step["image"])
        elif step["language"] == "console":
            lines = step["body"].splitlines()
            commands = [line[2:] for line in lines if line.startswith("$ ")]
            expected = [line for line in lines if not line.startswith("$ ")]
            if commands[0].startswith("cargo new "):
                reader.start(commands)
            else:
                reader.run(commands, expected, step["lead"] == "<!-- times vary -->")
        elif name := re.search(r"`([\w/.]+)`:$", step["lead"]):
            reader.write(name[1], step["body"])
        else:
            sys.exit(f"error: no file is named for the block after: {step['lead']}")


def check_readme() -> None:
    """The README's service and its failure must be excerpts of the tutorial, which is run."""
    section = (CHECKOUT / "README.md").read_text().partition("\n## Find a bug in a tokio service\n")[2].split("\n## ")[0]
    tutorial = (CHECKOUT / "docs/tutorial-service.md").read_text()
    blocks = [step["body"] for step in STEP.finditer(section)]
    if len(blocks) != 2 or not all(block in tutorial for block in blocks):
        sys.exit("error: the README's test or its failure is not that of docs/tutorial-service.md")


def main() -> None:
    check_readme()
    named = [Path(it).resolve() for it in sys.argv[1:] if it != "--pictures"]
    builds = CHECKOUT / "target/tutorials"
    builds.parent.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as home:
        (Path(home) / "twinclock").symlink_to(CHECKOUT)
        for page in named or sorted(CHECKOUT.glob("docs/tutorial-*.md")):
            print(f"\n== {page.name}", flush=True)
            reader = Reader(Path(home).resolve(), builds)
            try:
                follow(page, reader, "--pictures" in sys.argv)
            finally:
                reader.leave()


if __name__ == "__main__":
    main()
