#!/usr/bin/env python3
"""Checks the direction of imports, between the workspace's crates and between the files of each.

- A crate may depend only on crates in its own folder or a lower one (see `docs/architecture.md`).
  The command is the exception: it depends on `twinclock` alone, as a user's program does.
- No cycle of imports may have more than four files. A file imports another if it names one of that
  file's items by a path, in a `use` or in code. A re-export alone is no import: the item counts
  for the file that defines it.

With `--verbose` it also prints each import inside a cycle that is too large.
"""

import re
import sys
import tomllib
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
COMMAND = ROOT / "tools/cli"
LARGEST_CYCLE = 4
# The lowest first. The root package is above them all.
FOLDERS = ["time", "macros", "executor", "io", "world", "modelling", "programs", "tools"]

Module = tuple[str, ...]
Graph = dict[Path, dict[Path, set[str]]]

# Comments, a file's closing module of unit tests, and strings.
IGNORED = re.compile(r'//[^\n]*|\nmod tests \{.*|r(#+)".*?"\1|\'\\?"\'|"(?:\\.|[^"\\])*"', re.DOTALL)
USE = re.compile(r"\buse\s+([\w\s:{},*]+);")
PRIVATE_USE = re.compile(r"^\s*" + USE.pattern, re.MULTILINE)
PATH = re.compile(r"(?<![\w:])\w+(?:::\w+)+")


def use_paths(tree: str) -> Iterator[tuple[str, Module]]:
    """Yields each name that the body of a `use` binds, with the path that it stands for."""
    prefixes: list[Module] = [()]
    path: Module = ()
    for word in re.findall(r"\bas\s+\w+|\w+|[{},*]", tree + ","):
        if word == "{":
            prefixes.append(prefixes[-1] + path)
            path = ()
        elif word in ",}" or word.startswith("as "):
            if path:
                full = prefixes[-1] + (() if path == ("self",) else path)
                yield (word.split()[-1] if word.startswith("as ") else full[-1]), full
            path = ()
            if word == "}":
                prefixes.pop()
        else:
            path += (word,)


class Crate:
    """The source files of one crate, by the paths of their modules."""

    def __init__(self, source: Path) -> None:
        self.files: dict[Module, Path] = {}
        for file in source.rglob("*.rs"):
            module = file.relative_to(source).with_suffix("").parts
            self.files[module[:-1] if module[-1] in ("lib", "main", "mod") else module] = file
        self.code = {it: IGNORED.sub("", file.read_text()) for it, file in self.files.items()}
        self.uses = {it: [use for tree in USE.findall(code) for use in use_paths(tree)] for it, code in self.code.items()}

    def resolve(self, module: Module, path: Module, depth: int = 0) -> Module | None:
        """Returns the module that defines `path`, as written in `module`, or `None` if another crate does."""
        for index, name in enumerate(path):
            if name == "crate":
                module = ()
            elif name == "super":
                module = module[:-1]
            elif module + (name,) in self.files:
                module += (name,)
            elif name != "self":
                origin = dict(self.uses[module]).get(name)
                if origin and origin[0] != name and depth < 8:
                    return self.resolve(module, origin + path[index + 1 :], depth + 1)
                return module if index else None
        return module

    def imports(self) -> Graph:
        """Returns, for each file, the files that it imports and the names that it takes from them."""
        graph: Graph = {file: {} for file in self.files.values()}
        for module, file in self.files.items():
            code = USE.sub("", self.code[module])
            words = set(re.findall(r"\w+", code))
            private = [use for tree in PRIVATE_USE.findall(self.code[module]) for use in use_paths(tree)]
            paths = [path for name, path in self.uses[module] if name in words or (name, path) in private]
            paths += [tuple(it.split("::")) for it in PATH.findall(code)]
            for path in paths:
                target = self.resolve(module, path)
                if target is not None and target != module:
                    graph[file].setdefault(self.files[target], set()).add(path[-1])
        return graph


def cycles(graph: Graph) -> set[frozenset[Path]]:
    """Returns the strongly connected components."""
    reached: dict[Path, set[Path]] = {}
    for start in graph:
        seen, pending = {start}, [start]
        while pending:
            new = graph[pending.pop()].keys() - seen
            seen |= new
            pending += new
        reached[start] = seen
    return {frozenset(other for other in reached[file] if file in reached[other]) for file in graph}


def upward_dependencies(folders: dict[str, Path]) -> Iterator[str]:
    """Describes each dependency on a crate of a higher folder. Dev-dependencies may point anywhere."""
    rank = {name: FOLDERS.index(folder.relative_to(ROOT).parts[0]) for name, folder in folders.items()}
    for name, folder in folders.items():
        manifest = tomllib.loads((folder / "Cargo.toml").read_text())
        for table in [manifest, *manifest.get("target", {}).values()]:
            for dependency in table.get("dependencies", {}):
                if dependency == "twinclock" or rank.get(dependency, 0) > rank[name]:
                    yield f"{name} depends on {dependency}, which is above it"


def private_dependencies(folder: Path) -> Iterator[str]:
    """Describes each dependency on a crate of the workspace other than the public one."""
    manifest = tomllib.loads((folder / "Cargo.toml").read_text())
    for table in [manifest, *manifest.get("target", {}).values()]:
        for dependency in table.get("dependencies", {}):
            if dependency.startswith("twinclock-"):
                yield f"{folder.name} depends on {dependency}, but may use only twinclock"


def main() -> int:
    listed = tomllib.loads((ROOT / "Cargo.toml").read_text())["workspace"]["dependencies"]
    folders = {name: ROOT / it["path"] for name, it in listed.items() if name.startswith("twinclock-")}
    problems = [*upward_dependencies(folders), *private_dependencies(COMMAND)]
    folders["twinclock-cli"] = COMMAND
    largest = 0
    for folder in [ROOT, *folders.values()]:
        graph = Crate(folder / "src").imports()
        for cycle in cycles(graph):
            largest = max(largest, len(cycle))
            if len(cycle) <= LARGEST_CYCLE:
                continue
            name = {file: str(file.relative_to(folder / "src")) for file in cycle}
            lines = [f"{folder.name} has a cycle of {len(cycle)} files: {', '.join(sorted(name.values()))}"]
            if "--verbose" in sys.argv:
                edges = [(a, b, items) for a in sorted(cycle) for b, items in graph[a].items() if b in cycle]
                lines += [f"  {name[a]} -> {name[b]}: {', '.join(sorted(items))}" for a, b, items in edges]
            problems.append("\n".join(lines))
    for problem in problems:
        print(f"error: {problem}", file=sys.stderr)
    print(f"{len(folders) + 1} crates; the largest cycle of imports has {largest} files")
    return bool(problems)


if __name__ == "__main__":
    sys.exit(main())
