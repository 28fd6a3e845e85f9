"""Hold the named real projects to bmake's builds, first locally and then with every compile on a worker."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

from harness import reports
from harness.programs import programs, require, scratch, script, shared

# Their makefiles rewrite a header while compiles may be reading it, which rightly reruns those.
RACY = {"bmake", "original-awk"}
# Each of zlib's `.lo` compiles begins with a plain `mkdir objs`, which can succeed for only one of those that
# start together. So the first two in each of the runner's two full builds may be rerun.
LOST_MKDIR = {"zlib": (".lo", 4)}
# On one machine that race can fail any make. On workers it must not.
LOCAL_TRIES = 3
# The runner's own bmake loses it too, which says nothing of ferry and does not count as a try.
REFERENCE_TRIES = 12


def passes(name: str, command: str) -> bool:
    for _ in range(REFERENCE_TRIES if name in RACY else 1):
        done = subprocess.run(
            [shared("projects/run"), "check", "--make", command, name], stdout=subprocess.PIPE, text=True
        )
        print(done.stdout, end="", flush=True)
        if not re.search(r"^FAIL \S+ +reference-", done.stdout, re.MULTILINE):
            break
    return done.returncode == 0


def check(name: str, *make: str | Path, tries: int = 1) -> None:
    command = shlex.join(map(str, make))
    require(any(passes(name, command) for _ in range(tries)), f"{name} fails with {command}")


def reporting_ferry(work: Path) -> Path:
    """The runner builds three times, and each top make starts its report afresh. This gives each its own."""
    wrapper = work / "ferry"
    fresh = f"$(mktemp {shlex.quote(str(work))}/XXXXXX.jsonl)"
    ferry = shlex.quote(str(programs() / "ferry"))
    wrapper.write_text(f'#!/bin/sh\nexport FERRY_REPORT="${{FERRY_REPORT:-{fresh}}}"\nexec {ferry} "$@"\n')
    wrapper.chmod(0o755)
    return wrapper


def check_remote(name: str) -> None:
    with scratch() as work:
        check(name, reporting_ferry(work), "-j2", "--workers", "embedded:2", "--remote", "require")
        jobs = [job for report in work.glob("*.jsonl") for job in reports.read(report)]
    compiles = reports.remote_compiles(jobs)
    rerun = [job.target for job in compiles if job.attempts > 1]
    ending, most = LOST_MKDIR.get(name, ("", 0))
    is_explained = len(rerun) <= most and all(target.endswith(ending) for target in rerun)
    require(name in RACY or is_explained, f"{name}: these were rerun though no input changed: {rerun}")
    print(f"{name}: all {len(compiles)} compiles ran on workers, {len(rerun)} of them twice", flush=True)


def main() -> None:
    require(sys.argv[1:], "name the projects to check")
    for name in sys.argv[1:]:
        check(name, programs() / "ferry", "-j2", tries=LOCAL_TRIES if name in RACY else 1)
        check_remote(name)


script(main)
