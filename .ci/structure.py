#!/usr/bin/env python3
"""Checks the shape of the Rust source, tests apart.

- No modules use each other, neither files nor sibling directories taken as wholes.
- A type's own methods lie in at most two files.
- No statement is packed to save a line.
- Only a few files ask for a dialect by name.

It reads text and does not compile, so it sees a use only where a name is written.
"""

import argparse
import re
import sys
import tempfile
import tomllib
from collections import defaultdict, deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

MOST_FILES_FOR_A_TYPE = 2
MAY_NAME_A_DIALECT = {
    "coordinator/makefile/src/dialect.rs",  # The table of behaviours.
    "cli/src/make/choice.rs",  # The choice itself.
    "cli/src/make/invocation.rs",  # From a dialect's name to its column of that table.
    "coordinator/makefile/src/read/choice/declared.rs",  # `.POSIX:`
}
TEST_MODULES = {"tests", "simulation"}

NOT_CODE = re.compile(
    r"""//[^\n]*|/\*.*?\*/|\b[bc]?r(\#*)".*?"\1|"(?:\\.|[^"\\])*"|'(?:\\.[^']*|[^'\\])'""", re.DOTALL
)
TEST_ONLY = re.compile(r"#\[cfg\((?:all\()?test\b[^\]]*\]")
USE = re.compile(r"(\bpub(?:\([^)]*\))?\s+)?\buse\s+([\w:{][^;]*);")
DEFINITION = re.compile(r"\b(?:struct|enum|union|trait|type|fn|const|static|macro_rules!)\s+(?=(\w+))")
PATH = re.compile(r"(?<![\w.])(?<!::)[A-Za-z_]\w*(?:::\w+)*")

Names = tuple[str, ...]


@dataclass(eq=False)
class Module:
    """One file. Its inline modules count as part of it."""

    file: Path
    parent: "Module | None"
    lines: int
    code: str
    children: dict[str, "Module"] = field(default_factory=dict)
    defined: set[str] = field(default_factory=set)
    imports: dict[str, Names] = field(default_factory=dict)
    globs: list[Names] = field(default_factory=list)
    mentions: set[Names] = field(default_factory=set)

    def lineage(self) -> list["Module"]:
        return [*self.parent.lineage(), self] if self.parent else [self]

    def family(self) -> Iterator["Module"]:
        yield self
        for child in self.children.values():
            yield from child.family()

    def directory(self) -> Path:
        owns_its_directory = self.parent is None or self.file.name == "mod.rs"
        return self.file.parent if owns_its_directory else self.file.with_suffix("")

    def place(self, offset: int) -> str:
        line = self.code.count("\n", 0, offset) + 1
        return f"{self.file}:{line}"


@dataclass
class Fault:
    files: list[Path]
    text: str


def after_group(code: str, start: int) -> int:
    """The offset after the bracket that closes the one at `start`."""
    depth = 0
    for bracket in re.compile(r"[][(){}]").finditer(code, start):
        depth += 1 if bracket[0] in "([{" else -1
        if depth == 0:
            return bracket.end()
    return len(code)


def without_groups(code: str) -> str:
    """The text that is outside all brackets."""
    outside = []
    start = 0
    while bracket := re.compile(r"[\[({]").search(code, start):
        outside.append(code[start : bracket.start()])
        start = after_group(code, bracket.start())
    return " ".join([*outside, code[start:]])


def without_tests(code: str) -> tuple[str, int]:
    """The code with its test-only items blanked, and the number of lines that they took."""
    lines = 0
    while mark := TEST_ONLY.search(code):
        end = mark.end()
        while stop := re.compile(r"[\[({;,]").search(code, end):
            end = stop.end() if stop[0] in ";," else after_group(code, stop.start())
            if stop[0] in "{;,":
                break
        breaks = code.count("\n", mark.start(), end)
        code = code[: mark.start()] + "\n" * breaks + code[end:]
        lines += breaks + 1
    return code, lines


def imported(tree: str) -> Iterator[tuple[str, Names]]:
    """Each name that a `use` brings in, with its path. A glob's name is `*`."""
    prefixes: list[Names] = [()]
    for text, mark in re.findall(r"([^{},]*)([{},]|$)", tree):
        written, _, alias = " ".join(text.split()).partition(" as ")
        path = prefixes[-1] + tuple(re.findall(r"\w+|\*", written))
        if mark == "{":
            prefixes.append(path)
        elif written:
            path = path[:-1] if path[-1] == "self" else path
            yield alias or path[-1], path
        if mark == "}":
            prefixes.pop()


def load(root: Path, file: Path, parent: Module | None) -> Module:
    text = (root / file).read_text()
    code, test_lines = without_tests(NOT_CODE.sub(lambda found: "\n" * found[0].count("\n") or " ", text))
    for inline in list(re.finditer(r"\bmod \w+ \{", code)):
        end = after_group(code, inline.end() - 1)
        inside = re.sub(r"(?<!::)\bsuper::", " self::", code[inline.end() : end])
        code = code[: inline.end()] + inside + code[end:]

    module = Module(file, parent, text.count("\n") - test_lines, code)
    module.defined = set(DEFINITION.findall(without_groups(code)))
    # What a macro such as `bitflags!` defines is inside its brackets.
    module.defined |= set(re.findall(r"\b(?:struct|enum) (\w+)", code))
    for public, tree in USE.findall(code):
        for name, path in imported(tree):
            if name == "*":
                module.globs.append(path[:-1])
                continue
            module.imports[name] = path
            if not public:
                module.mentions.add(path)
    body = re.sub(r"\bmod \w+;", "", USE.sub("", code))
    module.mentions |= {tuple(path.split("::")) for path in set(PATH.findall(body))}

    for name in re.findall(r"\bmod (\w+);", code):
        for child in (module.directory() / f"{name}.rs", module.directory() / name / "mod.rs"):
            if name not in TEST_MODULES and (root / child).exists():
                module.children[name] = load(root, child, module)
    return module


def load_workspace(root: Path) -> list[Module]:
    modules: list[Module] = []
    for member in tomllib.loads((root / "Cargo.toml").read_text())["workspace"]["members"]:
        for pattern in ("build.rs", "src/lib.rs", "src/main.rs", "src/bin/*.rs"):
            for file in sorted((root / member).glob(pattern)):
                modules += load(root, file.relative_to(root), None).family()
    return modules


def resolve(module: Module, path: Names, seen: tuple[object, ...] = ()) -> tuple[Module, str] | None:
    """The file that defines the item at `path`, and its name there. None for a module, or another crate's."""
    if not path or (module, path) in seen or len(seen) > 12:
        return None
    seen = (*seen, (module, path))
    name, *others = path
    rest = tuple(others)
    scopes = {"crate": module.lineage()[0], "super": module.parent, "self": module}
    if rest and (scope := scopes.get(name) or module.children.get(name)):
        return resolve(scope, rest, seen)
    if name in module.defined and not (rest and name in module.imports):
        return module, name
    if name in module.imports:
        return resolve(module, module.imports[name] + rest, seen)
    for glob in module.globs:
        is_ours = glob[0] in scopes or glob[0] in module.children
        if is_ours and (found := resolve(module, glob + path, seen)):
            return found
    return None


Graph = dict[Path, dict[Path, set[str]]]


def route(graph: Graph, start: Path, goal: Path) -> list[Path] | None:
    """The shortest way from `start` to `goal`."""
    routes = {start: [start]}
    queue = deque([start])
    while queue and goal not in routes:
        node = queue.popleft()
        for used in sorted(graph[node].keys() - routes.keys()):
            routes[used] = [*routes[node], used]
            queue.append(used)
    return routes.get(goal)


def cycles_in(graph: Graph) -> Iterator[Fault]:
    """One cycle for each use that must go. The use of fewest names is taken to be the wrong one."""
    edges = sorted((len(names), user, used) for user in graph for used, names in graph[user].items())
    for _, user, used in edges:
        if back := route(graph, used, user):
            steps = [
                f"\n    {a} uses {', '.join(sorted(graph[a][b]))} of {b}"
                for a, b in zip([user, *back], back, strict=False)
            ]
            yield Fault(back, f"{user}: modules use each other{''.join(steps)}")
            del graph[user][used]


def siblings(user: Module, used: Module) -> tuple[Path, Path]:
    """The two files or directories, side by side, in which the two modules lie."""
    shared = len(set(user.lineage()) & set(used.lineage()))

    def whole(module: Module) -> Path:
        below = module.lineage()[shared:]
        if not below:
            return module.file
        return below[0].directory() if below[0].children else below[0].file

    return whole(user), whole(used)


def cycles(modules: list[Module]) -> Iterator[Fault]:
    files: Graph = defaultdict(lambda: defaultdict(set))
    # A `mod.rs` is a sibling of its children, so each level of the tree has a graph of its own.
    levels: dict[Path, Graph] = defaultdict(lambda: defaultdict(lambda: defaultdict(set)))
    for user in modules:
        for used, name in filter(None, (resolve(user, path) for path in user.mentions)):
            if used is not user:
                files[user.file][used.file].add(name)
                level = [module for module in user.lineage() if module in used.lineage()][-1]
                source, target = siblings(user, used)
                levels[level.file][source][target].add(name)
    yield from cycles_in(files)
    for graph in levels.values():
        yield from (fault for fault in cycles_in(graph) if any(not path.suffix for path in fault.files))


def scattered_types(modules: list[Module]) -> Iterator[Fault]:
    homes: dict[tuple[Module, str], set[Path]] = defaultdict(set)
    for module in modules:
        for header in re.findall(r"^\s*impl\b([^{;]*)\{", module.code, re.MULTILINE):
            header = re.split(r"\bwhere\b", header.replace("->", ""))[0]
            while re.search(r"<[^<>]*>", header):
                header = re.sub(r"<[^<>]*>", "", header)
            words = header.removeprefix(" dyn ").split()
            if len(words) == 1 and (found := resolve(module, tuple(words[0].split("::")))):
                homes[found].add(module.file)
    for (module, name), files in homes.items():
        if len(files) > MOST_FILES_FOR_A_TYPE:
            listed = "".join(f"\n    {file}" for file in sorted(files))
            yield Fault(list(files), f"{module.file}: `{name}` has methods in {len(files)} files{listed}")


def packed_statements(module: Module) -> Iterator[Fault]:
    code = module.code
    for found in re.finditer(r"\blet \(", code):
        value = re.compile(r"(?::[^=;]*)?\s*=\s*\(").match(code, after_group(code, found.end() - 1))
        if value:
            end = after_group(code, value.end() - 1)
            if code.startswith(";", end) and "," in without_groups(code[value.end() : end - 1]):
                yield Fault([module.file], f"{module.place(found.start())}: give each name its own `let`")
    for found in re.finditer(r"\.for_each\(", code):
        yield Fault([module.file], f"{module.place(found.start())}: write a loop, not `for_each`")


def named_dialects(module: Module) -> Iterator[Fault]:
    if str(module.file) not in MAY_NAME_A_DIALECT:
        for found in re.finditer(r"\bDialect::(?![a-z])", module.code):
            place = module.place(found.start())
            yield Fault([module.file], f"{place}: ask for a behaviour, not for a dialect by name")


def faults(modules: list[Module]) -> Iterator[Fault]:
    yield from cycles(modules)
    yield from scattered_types(modules)
    for module in modules:
        yield from packed_statements(module)
        yield from named_dialects(module)


SOUND_CRATE = {
    "lib.rs": "mod a; mod b; mod c; mod d; pub use a::A; pub use d::*;",
    "a.rs": "pub struct A; impl A {} #[cfg(test)] mod tests { use crate::b::B; }",
    "b.rs": 'use crate::{A, d::{self, E}}; pub struct B; impl<T> A {} const S: &str = ".for_each(";',
    "c.rs": "pub fn c() { let (Some(x), y) = (p, q) else { return }; } impl Clone for crate::A {}",
    "d/mod.rs": "mod e; mod f; pub use e::E;",
    "d/e.rs": "pub struct E; // crate::b::B",
    "d/f.rs": "fn f() { let (x, y) = (p, q).into(); crate::c::c() }",
}
# A file of that crate, what is added to it, and what must then be said.
SPOILERS = [
    ("a.rs", "use super::{c::c, b::{B as Other}};", "a.rs uses B of"),
    ("d/e.rs", "fn e() { super::super::b::B::new() }", "e.rs uses B of"),
    ("c.rs", "fn g(_: crate::E) {}", "c.rs uses E of x/src/d\n"),
    ("lib.rs", "pub struct Top(A);", "lib.rs uses A of"),
    ("c.rs", "\nimpl<'a> crate::A<'a> {}", "`A` has methods in 3 files"),
    ("c.rs", "fn g() { let (x, mut y) = (f(1, 2), ';'); }", "its own `let`"),
    ("c.rs", "fn g() { all.for_each(drop); }", "write a loop"),
    ("c.rs", "fn g() { Dialect::MACH }", "dialect by name"),
]


def report_on(sources: dict[str, str]) -> str:
    with tempfile.TemporaryDirectory() as directory:
        root = Path(directory)
        (root / "x/src/d").mkdir(parents=True)
        (root / "Cargo.toml").write_text('workspace.members = ["x"]')
        for name, text in sources.items():
            (root / "x/src" / name).write_text(text.replace("impl", "\nimpl"))
        return "".join(f"{fault.text}\n" for fault in faults(load_workspace(root)))


def self_test() -> None:
    """Shows that a sound crate passes, and that each check can fail."""
    if report := report_on(SOUND_CRATE):
        sys.exit(f"a sound crate is refused:\n{report}")
    for name, addition, expected in SPOILERS:
        sources = SOUND_CRATE | {name: f"{SOUND_CRATE[name]}\n{addition}"}
        if name == "lib.rs":
            sources["a.rs"] += "\nuse crate::Top;"
        if expected not in (report := report_on(sources)):
            sys.exit(f"`{addition}` in {name} is not reported as `{expected}`:\n{report}")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("directories", nargs="*", type=Path, help="report only on these")
    parser.add_argument("--size", action="store_true", help="print the lines outside tests/ instead")
    arguments = parser.parse_args()
    root = Path(__file__).resolve().parent.parent
    wanted = [directory.resolve() for directory in arguments.directories] or [root]

    def is_wanted(file: Path) -> bool:
        return any((root / file).is_relative_to(directory) for directory in wanted)

    modules = load_workspace(root)
    if arguments.size:
        source = [module for module in modules if not module.file.is_relative_to("tests")]
        sizes = [module.lines for module in source if is_wanted(module.file)]
        print(f"{sum(sizes)} lines in {len(sizes)} files")
        return 0
    self_test()
    found = [fault for fault in faults(modules) if any(map(is_wanted, fault.files))]
    for fault in found:
        print(fault.text)
    if found:
        print(f"{len(found)} faults of structure")
    return 1 if found else 0


if __name__ == "__main__":
    sys.exit(main())
