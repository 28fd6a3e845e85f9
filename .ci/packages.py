"""Build, check and install the packages of packages.toml with bmake, with ferry, and with ferry on workers.

The three trees must be the same. Each job that stayed at home or ran twice is listed, for a reader to judge.
"""

import fnmatch
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

from harness import reports
from harness.programs import Word, environment, programs, require, scratch, script
from harness.projects import Tree, differences, snapshot
from harness.sources import Source, sources

LIST = Path(__file__).with_suffix(".toml")
# In parallel, bmake takes ./lib/libtime.a and lib/libtime.a for two files, and links too early.
SERIAL_UNDER_BMAKE = {"time"}


def build(package: Source, work: Path, *make: Word) -> tuple[Tree, list[reports.Job]]:
    """Run the package's commands in a fresh tree, where every usual name of a make leads to `make`."""
    report = work / "report.jsonl"
    jobs = []
    env = package.environment() | {"HOME": environment(work)["HOME"]}
    env |= {"FERRY_REPORT": str(report), "FORCE_SOURCE_DATE": "1"}
    with package.laid_out(*make):
        for command in package.smoke.splitlines():
            argv = ["sh", "-ec", f"exec 2>&1; {command}"]
            done = subprocess.run(argv, cwd=package.start, env=env, input=b"", stdout=subprocess.PIPE)
            said = done.stdout.decode(errors="replace")[-3000:]
            require(done.returncode == 0, f"{package.name}: `{command}` fails with {make}:\n{said}")
            jobs += reports.read(report)
        tree = snapshot(package.top)
    for path in (path for pattern in package.ignore for path in fnmatch.filter(tree, pattern)):
        tree[path] = (tree[path][0], "")
    return tree, jobs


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
        jobs_flag = "-B" if package.name in SERIAL_UNDER_BMAKE else "-j2"
        expected, _ = build(package, work, "/usr/bin/bmake", jobs_flag)
        for options in [], ["--workers", "embedded:2", "--remote", "require"]:
            tree, jobs = build(package, work, ferry, "-j2", *options)
            if options:
                describe(package.name, jobs)
            differing = differences(expected, tree)
            require(not differing, f"{package.name} {options} differs from bmake's in {differing[:10]}")


def main() -> None:
    known = sources(LIST)
    require(set(sys.argv[1:]) <= known.keys(), f"choose from: {' '.join(known)}")
    for name in sys.argv[1:] or known:
        check(known[name])


script(main)
