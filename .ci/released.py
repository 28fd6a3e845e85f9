"""Build the first release, and prove that it works with these programs and that what it stored still opens.

The release is built once, into target/released.
"""

import os
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

from harness import reports
from harness.programs import TOP, Word, environment, programs, require, run, scratch, script, stop
from harness.workers import Worker

RELEASE = "41c3f90"

C_PROJECT = {
    "Makefile": "prog: main.o util.o\n\tcc -o $@ main.o util.o\n"
    "main.o: main.c\n\tcc -c main.c\n"
    "util.o: util.c\n\tcc -c util.c\n",
    "main.c": '#include <stdio.h>\nint util(void);\nint main(void) { printf("%d\\n", util()); }\n',
    "util.c": '#include "util.h"\nint util(void) { return ANSWER; }\n',
    "util.h": "#define ANSWER 42\n",
}
COMPILES = ("main.o", "util.o")
OUTPUTS = (*COMPILES, "prog")


def build_release() -> Path:
    """The directory of the release's programs."""
    top = TOP / "target/released"
    source, built = top / RELEASE, top / "target/debug"
    if not source.exists():
        known = subprocess.run(["git", "cat-file", "-e", f"{RELEASE}^{{commit}}"], cwd=TOP)
        require(known.returncode == 0, f"this checkout lacks commit {RELEASE}; fetch its whole history")
        shutil.rmtree(top, ignore_errors=True)
        (top / "unpacked").mkdir(parents=True)
        run("git", "archive", "--output", top / "source.tar", RELEASE, cwd=TOP)
        run("tar", "-xf", top / "source.tar", "-C", top / "unpacked")
        borrow_dependencies(built)
        (top / "unpacked").rename(source)
    run("cargo", "build", "--workspace", "--locked", "--target-dir", built.parent, cwd=source)
    return built


def borrow_dependencies(built: Path) -> None:
    """Copy the dependencies that are built already. In one directory, cargo would mix the two ferrys up."""

    def own_or_program(directory: str, names: list[str]) -> list[str]:
        is_deps = Path(directory).name == "deps"
        return [name for name in names if "ferry" in name or (is_deps and "." not in name)]

    for part in (".fingerprint", "build", "deps"):
        if (TOP / "target/debug" / part).is_dir():
            shutil.copytree(TOP / "target/debug" / part, built / part, ignore=own_or_program)


class WorkerOf(Worker):
    """A worker of either version, which the other can take over from."""

    def __init__(self, version: Path, authority: Path, slots: int = 2) -> None:
        self.version = version
        super().__init__(authority, "--slots", str(slots))

    def start(self) -> None:
        self.program = self.version / "ferry-worker"
        super().start()

    def become(self, version: Path) -> None:
        stop(self.process)
        self.version = version
        self.start()


@dataclass
class Build:
    jobs: dict[str, reports.Job]
    said: str

    def require_places(self, what: str, **places: tuple[str, ...]) -> None:
        """`places` gives the targets that must have run in each place."""
        for place, targets in places.items():
            for target in targets:
                job = self.jobs.get(target)
                require(job and job.ran == place, f"{what}: {target} is not {place}: {job}\n{self.said}")


class Tree:
    """A project, and the home of the user who builds it."""

    def __init__(self, work: Path, name: str, files: dict[str, str]) -> None:
        self.work = work / name
        self.top = self.work / "project"
        self.top.mkdir(parents=True)
        for file, text in files.items():
            (self.top / file).write_text(text)
        self.env = environment(self.work)
        self.cache: list[Word] = ["--cache", self.work / "results"]

    def build(self, version: Path, *options: Word) -> Build:
        report = self.work / "report"
        command: list[Word] = [version / "ferry", "-r", "--explain", "--report", report, *options]
        done = subprocess.run(command, cwd=self.top, env=self.env, capture_output=True, text=True)
        require(done.returncode == 0, f"{version / 'ferry'} fails:\n{done.stdout}{done.stderr}")
        return Build({job.target: job for job in reports.read(report)}, done.stdout + done.stderr)

    def take(self, *names: str) -> dict[str, tuple[int, bytes]]:
        """Remove these files, and give their modes and bytes."""
        paths = {name: self.top / name for name in names}
        taken = {name: (path.stat().st_mode, path.read_bytes()) for name, path in paths.items()}
        for path in paths.values():
            path.unlink()
        return taken


def through(worker: Worker, authority: Path) -> list[Word]:
    return ["--workers", worker.address, "--tls", authority / "client", "--remote", "require", "-j2"]


def each_side_with_the_other(work: Path, old: Path, new: Path, authority: Path) -> None:
    for name, coordinator, far_side in (("old-coordinator", old, new), ("old-worker", new, old)):
        tree = Tree(work, name, C_PROJECT)
        tree.build(coordinator)
        plain = tree.take(*OUTPUTS)
        with WorkerOf(far_side, authority) as worker:
            for options in ([], tree.cache):
                build = tree.build(coordinator, *through(worker, authority), *options)
                build.require_places(name, remote=OUTPUTS)
                require(tree.take(*OUTPUTS) == plain, f"{name}: the tree differs from a plain build's")
            build = tree.build(coordinator, *through(worker, authority), *tree.cache)
            hits = sum(job.ran == "cache" for job in build.jobs.values())
            # An old worker says too little of a run for this ferry to be bound to store it.
            build.require_places(name, cache=COMPILES if coordinator == old else ())
            require(tree.take(*OUTPUTS) == plain, f"{name}: the cached tree differs from a plain build's")
        print(f"{name}: every job remote and the same tree, with and without a cache; then {hits} hits")


def store_and_identities(work: Path, old: Path, new: Path, authority: Path) -> None:
    tree = Tree(work, "store", C_PROJECT)
    with WorkerOf(old, authority) as worker:
        cold = tree.build(old, *through(worker, authority))
        before = tree.take(*OUTPUTS)
        worker.become(new)
        warm = tree.build(new, *through(worker, authority))
    warm.require_places("an old store", remote=OUTPUTS)
    require(tree.take(*OUTPUTS) == before, "an old store gives another tree")
    first, second = (sum(job.bytes_sent for job in build.jobs.values()) for build in (cold, warm))
    require(second < first / 10, f"the old store is not used: {second} bytes sent, after {first}")
    print(f"the old identities and store: {second} bytes sent, after {first}")


def history(work: Path, old: Path, new: Path, authority: Path) -> None:
    """Only the history can tell that the last target takes longest, and so should pass the one before it."""
    makefile = "all: first short long\nfirst short:\n\t@: $@\nlong:\n\t@sleep 1\n"
    tree = Tree(work, "history", {"Makefile": makefile})
    for version, order in ((old, ["short", "long"]), (new, ["long", "short"])):
        with WorkerOf(version, authority, slots=1) as worker:
            build = tree.build(version, *through(worker, authority))
        build.require_places("history", remote=("short", "long"))
        ran = [target for target in build.jobs if target in order]
        require(ran == order, f"the old history is not used: the jobs ran as {ran}")
    print("the old history: the longest job goes first")


def meta_files(work: Path, old: Path, new: Path) -> None:
    mode = ".MAKE.MODE = meta curdirOk=yes missing-meta=yes\n"
    tree = Tree(work, "meta", C_PROJECT | {"Makefile": mode + C_PROJECT["Makefile"]})
    tree.build(old)
    build = tree.build(new)
    require(not build.jobs, f"the old .meta files leave targets out of date:\n{build.said}")
    header = tree.top / "util.h"
    header.write_text("#define ANSWER 43\n")
    later = (tree.top / "prog").stat().st_mtime_ns + 1
    os.utime(header, ns=(later, later))
    build = tree.build(new)
    require(build.jobs.keys() == {"util.o", "prog"}, f"an undeclared header remakes:\n{build.said}")
    require(run(tree.top / "prog") == "43\n", "the program is stale")
    print("the old .meta files: nothing is remade but for an edit")


def sound_entries(work: Path, old: Path, new: Path) -> None:
    tree = Tree(work, "cache", C_PROJECT)
    tree.build(old, *tree.cache)
    before = tree.take(*OUTPUTS)
    run(new / "ferryctl", "cache", "verify", *tree.cache, env=tree.env)
    tree.build(new, *tree.cache).require_places("an old cache", cache=COMPILES)
    require(tree.take(*OUTPUTS) == before, "an old cache gives another tree")
    print("the old cache: its compiles hit")


def require_miss(tree: Tree, old: Path, new: Path) -> None:
    """The tree's cache holds an entry for `out` that no longer stands, though the release would replay it."""
    name = tree.work.name
    tree.build(old, *tree.cache).require_places(f"{name}, by the release", cache=("out",))
    replayed = tree.take("out")
    build = tree.build(new, *tree.cache)
    made = tree.take("out")
    tree.build(new)
    plain = tree.take("out")
    require(replayed != plain, f"{name}: the old entry is sound, so this proves nothing")
    require(made == plain, f"{name}: an old entry gives a wrong file")
    build.require_places(name, local=("out",))
    print(f"the old cache: a miss for {name}")


def edited_module(work: Path, old: Path) -> Tree:
    files = {
        "Makefile": "out:\n\tpython3 say.py >$@\n",
        "say.py": "import word\nprint(word.WORD)\n",
        "word.py": "WORD = 'old'\n",
    }
    tree = Tree(work, "edited-module", files)
    # With its compiled form beside it, Python looks only at the module's size and time.
    os.utime(tree.top / "word.py", (1_700_000_000, 1_700_000_000))
    run("python3", "say.py", cwd=tree.top, env=tree.env)
    tree.build(old, *tree.cache)
    tree.take("out")
    (tree.top / "word.py").write_text("WORD = 'new'\n")
    return tree


def execute_bit(work: Path, old: Path) -> Tree:
    files = {"Makefile": "out: script\n\tcp script $@\n", "script": "echo new\n", "out": "echo old\n"}
    tree = Tree(work, "execute-bit", files)
    # `cp` keeps the mode of a file that is there.
    os.utime(tree.top / "out", (1_700_000_000, 1_700_000_000))
    (tree.top / "script").chmod(0o755)
    tree.build(old, *tree.cache)
    tree.take("out")
    return tree


def substituted_user(work: Path, old: Path) -> Tree:
    files = {"Makefile": "out:\n\tenvsubst <template >$@\n", "template": "${USER}\n"}
    tree = Tree(work, "substituted-user", files)
    tree.env["USER"] = "first"
    tree.build(old, *tree.cache)
    tree.take("out")
    tree.env["USER"] = "second"
    return tree


def main() -> None:
    for tool in ("cc", "envsubst", "python3"):
        require(shutil.which(tool, path="/usr/bin:/bin"), f"this needs {tool} in /usr/bin")
    old, new = build_release(), programs()
    with scratch() as work:
        authority = work / "tls"
        run(old / "ferryctl", "init", authority)
        each_side_with_the_other(work, old, new, authority)
        store_and_identities(work, old, new, authority)
        history(work, old, new, authority)
        meta_files(work, old, new)
        sound_entries(work, old, new)
        for unsound_entry in (edited_module, execute_bit, substituted_user):
            require_miss(unsound_entry(work, old), old, new)


script(main)
