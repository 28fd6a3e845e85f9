"""Build, check and install the packages of packages.toml with bmake, with ferry, and with ferry on workers.

The three trees must be the same. Each job that stayed at home or ran twice is listed, for a reader to judge.
"""

import fnmatch
import os
import shlex
import subprocess
import sys
import tomllib
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from harness import reports
from harness.programs import Word, environment, programs, require, run, scratch, script, shared
from harness.projects import Tree, snapshot

LIST = Path(__file__).with_suffix(".toml")
# In parallel, bmake takes ./lib/libtime.a and lib/libtime.a for two files, and links too early.
SERIAL_UNDER_BMAKE = {"time"}


@dataclass(frozen=True)
class Package:
    name: str
    commands: list[str]
    directory: str
    ignored: list[str]


def packages() -> dict[str, Package]:
    return {
        name: Package(name, it["smoke"].splitlines(), it.get("directory", "."), it.get("ignore", []))
        for name, it in tomllib.loads(LIST.read_text()).items()
    }


def build(package: Package, work: Path, *make: Word) -> tuple[Tree, list[reports.Job]]:
    """Run the package's commands in a fresh tree, where every usual name of a make leads to `make`."""
    start = Path(run(shared("projects/run"), "--list", LIST, "path", package.name).split("\n")[0])
    top = Path(os.path.normpath(start / os.path.relpath(".", package.directory)))
    # The runner made these, and configure may have written their paths into the makefiles.
    shims = top.parent / "bin"
    for shim in shims.iterdir():
        shim.write_text(f'#!/bin/sh\nexec {shlex.join(map(str, make))} "$@"\n')
    report, jobs = work / "report.jsonl", []
    env = environment(work) | {"FERRY_REPORT": str(report), "TZ": "UTC"}
    env |= {"PATH": f"{shims}:{env['PATH']}", "SOURCE_DATE_EPOCH": "1700000000", "FORCE_SOURCE_DATE": "1"}
    for command in package.commands:
        done = subprocess.run(
            ["sh", "-ec", f"exec 2>&1; {command}"], cwd=start, env=env, input=b"", stdout=subprocess.PIPE
        )
        said = done.stdout.decode(errors="replace")[-3000:]
        require(done.returncode == 0, f"{package.name}: `{command}` fails with {make}:\n{said}")
        jobs += reports.read(report)
    tree = snapshot(top)
    for path in (path for pattern in package.ignored for path in fnmatch.filter(tree, pattern)):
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


def check(package: Package) -> None:
    ferry = programs() / "ferry"
    with scratch() as work:
        jobs_flag = "-B" if package.name in SERIAL_UNDER_BMAKE else "-j2"
        expected, _ = build(package, work, "/usr/bin/bmake", jobs_flag)
        for options in [], ["--workers", "embedded:2", "--remote", "require"]:
            tree, jobs = build(package, work, ferry, "-j2", *options)
            if options:
                describe(package.name, jobs)
            differing = sorted({path for path, _ in expected.items() ^ tree.items()})
            require(not differing, f"{package.name} {options} differs from bmake's in {differing[:10]}")


def main() -> None:
    known = packages()
    require(set(sys.argv[1:]) <= known.keys(), f"choose from: {' '.join(known)}")
    for name in sys.argv[1:] or known:
        check(known[name])


script(main)
