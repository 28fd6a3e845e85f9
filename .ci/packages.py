"""Build, check and install Debian packages with their own make, with ferry, and with ferry on workers.

Their own is bmake for packages.toml, and GNU make 4.4.1 for gnu-packages.toml. The three trees must be the
same. Each job that stayed at home or ran twice is listed, for a reader to judge.
"""

import fnmatch
import os
import subprocess
import sys
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from harness import reports
from harness.programs import Word, environment, programs, require, scratch, script
from harness.projects import Tree, differences, snapshot
from harness.sources import Source, sources

LISTS = [Path(__file__).with_name(name) for name in ("packages.toml", "gnu-packages.toml")]
# In parallel, bmake takes ./lib/libtime.a and lib/libtime.a for two files, and links too early.
SERIAL_UNDER_BMAKE = {"time"}


@dataclass(frozen=True)
class Outcome:
    tree: Tree
    # The files that the first command wrote when it was run once more. Only GNU packages are asked.
    rewritten: set[str]
    jobs: list[reports.Job]


def is_gnu(package: Source) -> bool:
    return package.reference == "make"


def reference(package: Source) -> list[Word]:
    if not is_gnu(package):
        return [package.reference_make, "-B" if package.name in SERIAL_UNDER_BMAKE else "-j2"]
    # Debian's make is 4.3, which keeps some files that 4.4.1 removes as intermediate.
    require(os.environ.get("TEST_GNU_MAKE"), "set TEST_GNU_MAKE to GNU make 4.4.1, as .ci/run does")
    return [os.environ["TEST_GNU_MAKE"], "-j2"]


def times(top: Path) -> set[tuple[str, int]]:
    files = (path for path in top.rglob("*") if not path.is_dir())
    return {(str(path.relative_to(top)), path.lstat().st_mtime_ns) for path in files}


def execute(command: str, package: Source, work: Path, make: tuple[Word, ...]) -> list[reports.Job]:
    report = work / "report.jsonl"
    report.unlink(missing_ok=True)
    env = package.environment() | {"HOME": environment(work)["HOME"]}
    env |= {"FERRY_REPORT": str(report), "FORCE_SOURCE_DATE": "1"}
    argv = ["sh", "-ec", f"exec 2>&1; {command}"]
    done = subprocess.run(argv, cwd=package.start, env=env, input=b"", stdout=subprocess.PIPE)
    said = done.stdout.decode(errors="replace")[-3000:]
    require(done.returncode == 0, f"{package.name}: `{command}` fails with {make}:\n{said}")
    return reports.read(report)


def build(package: Source, work: Path, *make: Word) -> Outcome:
    """Run the package's commands in a fresh tree, where every usual name of a make leads to `make`."""
    commands = package.smoke.splitlines()
    jobs = []
    rewritten = set()
    with package.laid_out(*make):
        for command in commands:
            jobs += execute(command, package, work, make)
        tree = snapshot(package.top)
        if is_gnu(package):
            before = times(package.top)
            execute(commands[0], package, work, make)
            rewritten = {path for path, _ in times(package.top) - before}
    for path in (path for pattern in package.ignore for path in fnmatch.filter(tree, pattern)):
        tree[path] = (tree[path][0], "")
    return Outcome(tree, rewritten, jobs)


def describe(name: str, jobs: list[reports.Job]) -> None:
    remote = [job for job in jobs if job.ran == "remote"]
    print(f"{name}: {len(remote)} of {len(jobs)} jobs ran on workers")
    groups = defaultdict(list)
    for job in jobs:
        if job.ran != "remote" or job.attempts > 1:
            groups[job.reason or "ran again"].append(job.target)
    for reason, targets in groups.items():
        print(f"    {len(targets):3} {reason}: {' '.join(list(dict.fromkeys(targets))[:6])}", flush=True)
    require(remote, f"{name}: no job ran on a worker")


def check(package: Source) -> None:
    ferry = programs() / "ferry"
    with scratch() as work:
        expected = build(package, work, *reference(package))
        for options in [], ["--workers", "embedded:2", "--remote", "require"]:
            outcome = build(package, work, ferry, "-j2", *options)
            if options:
                describe(package.name, outcome.jobs)
            subject = f"{package.name} {options} differs from {package.reference}'s"
            differing = differences(expected.tree, outcome.tree)
            require(not differing, f"{subject} in {differing[:10]}")
            differing = sorted(expected.rewritten ^ outcome.rewritten)
            require(not differing, f"{subject} in whether a second run writes {differing[:10]}")


def main() -> None:
    known = {name: package for listed in LISTS for name, package in sources(listed).items()}
    require(set(sys.argv[1:]) <= known.keys(), f"choose from: {' '.join(known)}")
    for name in sys.argv[1:] or known:
        check(known[name])


script(main)
