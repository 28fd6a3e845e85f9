"""Hold the named real projects to bmake's or GNU make's builds: locally, then with every compile remote.

A project passes if its tree has the reference's paths, types, modes, link targets and bytes, its smoke
command succeeds, a second run changes nothing that the reference's leaves alone, and touching one source
rebuilds the same files. The reference builds it twice, and only what both builds agree on is demanded.

With --idle-slots, they are built only on workers, with slots enough to run ahead in.
"""

import os
import pickle
import shlex
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from harness import reports
from harness.programs import Failure, Word, programs, require, run, scratch, script
from harness.projects import Tree, differences, snapshot
from harness.sources import BASE_PACKAGES, Source, source

T = TypeVar("T")

# Their makefiles rewrite a header while compiles may be reading it, which rightly reruns those.
RACY = {"bmake", "original-awk"}
# Each of zlib's `.lo` compiles begins with a plain `mkdir objs`, which can succeed for only one of those that
# start together. So the first two in each of the two full builds may be rerun.
LOST_MKDIR = {"zlib": (".lo", 4)}
# On one machine that race can fail any make. On workers it must not.
LOCAL_TRIES = 3
# bmake loses it too, which says nothing of ferry and does not count as a try.
REFERENCE_TRIES = 12


@dataclass(frozen=True)
class Outcome:
    tree: Tree
    # What a second run changed.
    rewritten: set[str]
    # What a run changed after the touch.
    rebuilt: set[str]


def exercise(project: Source, label: str, *make: Word) -> Outcome:
    """Build, build again, touch one source and build a third time."""

    def state() -> Tree:
        return {
            path: (mode, content and f"{content} {(project.top / path).lstat().st_mtime_ns}")
            for path, (mode, content) in snapshot(project.top).items()
        }

    def build(step: str) -> set[str]:
        before = state()
        project.step(f"{label}-{step}", [*make, *project.args], project.start)
        return set(differences(before, state()))

    def smoke(step: str) -> None:
        project.step(f"{label}-{step}", ["sh", "-exc", project.smoke], project.start)

    with project.laid_out(*make):
        build("build")
        tree = snapshot(project.top)
        smoke("smoke")
        time.sleep(1.05)  # bmake compares whole seconds, so each step gets a later one.
        rewritten = build("second-run")
        time.sleep(1.05)
        os.utime(project.top / project.touch)
        rebuilt = build("after-touch")
        smoke("smoke-after-touch")
    return Outcome(tree, rewritten, rebuilt)


def reference(project: Source) -> list[Outcome]:
    """Two outcomes of the reference's, kept until the project's entry or an installed tool changes."""
    prepared = project.pristine().stat().st_ctime_ns
    key = repr((project, prepared, run("dpkg-query", "-W", *BASE_PACKAGES, *project.depends)))
    kept = project.at("outcomes")
    if kept.exists() and (known := pickle.loads(kept.read_bytes()))[0] == key:
        return list(known[1])
    outcomes = [exercise(project, "reference", project.reference_make, "-j2") for _ in range(2)]
    noticed = outcomes[0].rebuilt - outcomes[0].rewritten
    require(noticed, f"touching {project.touch} makes {project.reference} rebuild nothing")
    kept.write_bytes(pickle.dumps((key, outcomes)))
    return outcomes


def compare(project: Source, one: Outcome, two: Outcome, got: Outcome) -> None:
    a, b, c = one.tree, two.tree, got.tree
    common = a.keys() & b.keys() & c.keys()
    faults = {
        "missing": (a.keys() & b.keys()) - c.keys(),
        "extra": c.keys() - a.keys() - b.keys(),
        "type or mode differs": {f for f in common if a[f][0] == b[f][0] != c[f][0]},
        "bytes or link differ": {f for f in common - set(project.ignore) if a[f][1] == b[f][1] != c[f][1]},
        "changed by a second run": got.rewritten - one.rewritten - two.rewritten,
        "not rebuilt after the touch": (one.rebuilt & two.rebuilt) - got.rebuilt,
        "needlessly rebuilt after the touch": got.rebuilt - one.rebuilt - two.rebuilt,
    }
    lines = [
        f"{what} ({len(paths)}): {' '.join(sorted(paths)[:5])}" for what, paths in faults.items() if paths
    ]
    require(not lines, "\n    ".join([f"{project.name} differs from {project.reference}'s build", *lines]))


def within(tries: int, attempt: Callable[[], T]) -> T:
    for _ in range(tries - 1):
        try:
            return attempt()
        except Failure as failure:
            print(f"trying again after: {failure}", flush=True)
    return attempt()


def check(name: str, *make: Word, tries: int = 1) -> None:
    project = source(name)
    one, two = within(REFERENCE_TRIES if name in RACY else 1, lambda: reference(project))
    within(tries, lambda: compare(project, one, two, exercise(project, "test", *make)))
    print(f"{name}: the same as {project.reference}'s with {shlex.join(map(str, make[1:]))}", flush=True)


def reporting_ferry(work: Path) -> Path:
    """A check builds three times, and each top make starts its report afresh. This gives each its own."""
    wrapper = work / "ferry"
    fresh = f"$(mktemp {shlex.quote(str(work))}/XXXXXX.jsonl)"
    ferry = shlex.quote(str(programs() / "ferry"))
    wrapper.write_text(f'#!/bin/sh\nexport FERRY_REPORT="${{FERRY_REPORT:-{fresh}}}"\nexec {ferry} "$@"\n')
    wrapper.chmod(0o755)
    return wrapper


def check_remote(name: str, jobs_and_workers: list[str]) -> None:
    with scratch() as work:
        check(name, reporting_ferry(work), *jobs_and_workers, "--remote", "require")
        jobs = [job for report in work.glob("*.jsonl") for job in reports.read(report)]
    compiles = reports.remote_compiles(jobs)
    rerun = [job.target for job in compiles if job.attempts > 1]
    ending, most = LOST_MKDIR.get(name, ("", 0))
    is_explained = len(rerun) <= most and all(target.endswith(ending) for target in rerun)
    require(name in RACY or is_explained, f"{name}: these were rerun though no input changed: {rerun}")
    print(f"{name}: all {len(compiles)} compiles ran on workers, {len(rerun)} of them twice", flush=True)


def main() -> None:
    names = [word for word in sys.argv[1:] if word != "--idle-slots"]
    require(names, "name the projects to check")
    for name in names:
        if "--idle-slots" in sys.argv:
            check_remote(name, ["-j16", "--workers", "embedded:8"])
        else:
            check(name, programs() / "ferry", "-j2", tries=LOCAL_TRIES if name in RACY else 1)
            check_remote(name, ["-j2", "--workers", "embedded:2"])


script(main)
