"""Hold builds through `ferryctl run` to local ones: redis with GNU make, and leveldb with CMake and ninja.

Every compile must run on a worker, and then come from the cache.
"""

import argparse
from collections import Counter

from harness.other_tools import Foreign, Leveldb, Redis
from harness.programs import run, scratch, script
from harness.workers import Worker, new_authority

PROJECTS: dict[str, type[Foreign]] = {"redis": Redis, "leveldb": Leveldb}


def check(name: str, quick: bool) -> None:
    with scratch() as work:
        project, authority = PROJECTS[name](work, optimised=not quick), new_authority(work)
        with Worker(authority, "--slots", "2") as worker:
            for ran in ("remote", "cache"):
                command = project.reset_for_ferry(
                    *("--workers", worker.address, "--tls", authority / "client"),
                    *("--remote", "require", "--cache", work / "cache"),
                )
                run(*command, cwd=project.dir, env=project.env)
                jobs = project.check(ran)
                counts = Counter(f"{job.ran}: {job.reason}" if job.reason else job.ran for job in jobs)
                print(
                    f"{name}: the same tree, all {len(project.objects())} objects {ran}; {dict(counts)}",
                    flush=True,
                )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="build without optimisation")
    parser.add_argument("names", metavar="NAME", nargs="*", help=f"{' or '.join(PROJECTS)} (default: both)")
    options = parser.parse_args()
    if unknown := set(options.names) - PROJECTS.keys():
        parser.error(f"there is no project {unknown.pop()!r}")
    for name in options.names or PROJECTS:
        check(name, options.quick)


script(main)
