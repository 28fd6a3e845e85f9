"""Build the named real projects with --audit into an empty cache, then from that cache, then with --repair.

The audit's findings are printed for a person to confirm. Give --no-repair to leave out the last build.
"""

import subprocess
import sys
from pathlib import Path

from harness import reports
from harness.programs import environment, programs, require, scratch, script
from harness.projects import Tree, differences, snapshot
from harness.sources import source

LEAST_HITS = 0.95
# Why the make itself keeps a job here. Such a job cannot travel.
AT_HOME = ("runs ${MAKE}", "marked .MAKE", "special target", "has a + line")


def build(name: str, work: Path, *options: str | Path) -> tuple[Tree, list[reports.Job], list[str]]:
    """A build from clean sources: its tree, its jobs, and ferry's own lines."""
    project = source(name)
    env = project.environment() | {"HOME": environment(work)["HOME"]}
    command = [programs() / "ferry", "-j2", "--report", work / "report", *options, *project.args]
    with project.laid_out(programs() / "ferry"):
        done = subprocess.run(
            command, cwd=project.start, env=env, capture_output=True, text=True, errors="replace"
        )
        tree = snapshot(project.start)
    said = [line for line in (done.stdout + done.stderr).splitlines() if line.startswith("ferry")]
    jobs = reports.read(work / "report")
    has_findings = done.returncode == 1 and any("orders missing" in line for line in said)
    require(
        done.returncode == 0 or has_findings, f"{name} fails:\n{done.stdout[-2000:]}{done.stderr[-2000:]}"
    )
    return tree, jobs, said


def check(name: str, repairs: bool) -> None:
    with scratch() as work:
        cold, _, said = build(name, work, "--cache", work / "results", "--audit")
        print("\n".join(f"{name}: {line}" for line in said if "audit:" in line), flush=True)
        warm, jobs, said = build(name, work, "--cache", work / "results", "--explain")
        if differing := differences(cold, warm):
            # Checks that run while the makefile is read leave the names of temporary files in their logs.
            unstable = differences(cold, build(name, work)[0])
            require(
                set(differing) <= set(unstable), f"{name}: from the cache, these differ: {differing[:10]}"
            )
        # A job that leaves no file of its target's name is phony in all but name, and is never cached.
        made = {Path(path).name for path in warm}
        able = [job for job in jobs if job.reason not in AT_HOME and Path(job.target).name in made]
        missed = [job for job in able if job.ran != "cache"]
        print(f"{name}: {len(able) - len(missed)} hits of {len(able)}, among {len(jobs)} jobs", flush=True)
        for job in missed:
            why = [line for line in said if f"`{job.target}' is not in the cache" in line]
            print(f"{name}:   {why[0] if why else f'{job.target}: {job.reason}'}", flush=True)
        require(len(missed) <= (1 - LEAST_HITS) * len(able), f"{name}: too few hits")
        if repairs:
            repaired, jobs, _ = build(name, work, "--repair")
            require(repaired.keys() == cold.keys(), f"{name}: --repair leaves other files")
            reruns = sum(job.attempts > 1 for job in jobs)
            print(
                f"{name}: --repair reran {reruns}; files that differ: {differences(cold, repaired)}",
                flush=True,
            )


def main() -> None:
    names = [word for word in sys.argv[1:] if word != "--no-repair"]
    require(names, "name the projects to check")
    for name in names:
        check(name, repairs="--no-repair" not in sys.argv)


script(main)
