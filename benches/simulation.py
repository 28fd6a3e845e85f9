"""Past this machine: real builds are recorded here, and replayed on larger clusters in simulated time."""

import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import publish
from harness import reports
from harness.programs import Word, environment, programs, run
from harness.sources import source
from harness.workers import Worker, new_authority
from measure import Table
from rig import rig

PROJECTS = ("lua", "zlib", "bmake", "expat", "file", "leveldb")
SLOTS = (8, 64, 512)
# The reasons for which a job that starts a make stays at home.
OF_MAKES = ("runs ${MAKE}", "marked .MAKE", "has a + line")
# The coordinator: its cores for jobs that stay at home, and a gigabit link with a round trip of 1 ms.
MACHINE = ("--local-jobs", "8", "--round-trip", "0.001", "--bytes-per-second", "125e6")


@dataclass(frozen=True)
class Job:
    """Makes and jobs are numbered by their places in a recording. The top make is 0."""

    make: int
    # Its own, without the time of its sub-makes.
    seconds: float
    home: bool
    after: list[int] = field(default_factory=list)
    sub_makes: list[int] = field(default_factory=list)
    # A sub-make that has no job is not among those.
    runs_make: bool = False
    # The jobs of any make whose files it read.
    reads: list[int] = field(default_factory=list)
    # Those of them that it names as sources.
    makers: list[int] = field(default_factory=list)
    # Whether a real build has thrown its guess away at its turn.
    misguessed: bool = False
    # Its directory and its target.
    name: tuple[str, str] = ("", "")
    # When it ended in the recording.
    end: float = 0
    sent: int = 0
    received: int = 0


def jobs_of(timeline: Path) -> list[Job]:
    events = [event for event in json.loads(timeline.read_text())["traceEvents"] if event.get("cat") == "job"]
    by_make: dict[int, list[dict[str, Any]]] = {}
    for event in sorted(events, key=lambda event: event["ts"]):
        end = (event["ts"] + event["dur"]) / 1e6
        took = sum(event["args"][part] for part in ("queue_ms", "transfer_ms", "run_ms")) / 1e3
        by_make.setdefault(event["args"]["make"], []).append(
            event["args"] | {"ready": end - took, "end": end}
        )
    by_parent: dict[int | None, list[list[dict[str, Any]]]] = {}
    for group in by_make.values():
        by_parent.setdefault(group[0]["parent"], []).append(sorted(group, key=lambda job: job["id"]))

    # The top make's groups of goals follow one another, as the sub-makes of one job do.
    jobs = [Job(0, 0, True)]
    pending: list[tuple[int, int | None]] = [(0, None)]
    makes = 0
    while pending:
        place, parent = pending.pop(0)
        for group in by_parent.get(parent, []):
            makes += 1
            span = max(job["end"] for job in group) - min(job["ready"] for job in group)
            old = jobs[place]
            jobs[place] = replace(old, seconds=max(0, old.seconds - span), sub_makes=[*old.sub_makes, makes])
            places = {job["id"]: len(jobs) + index for index, job in enumerate(group)}
            for job in group:
                after = [places[other] for other in job["after"] if other in places]
                traffic = {"sent": job["bytes_sent"], "received": job["bytes_received"]}
                pending.append((len(jobs), job["id"]))
                made = Job(makes, job["run_ms"] / 1e3, job["ran"] == "local", after, **traffic)
                made = replace(made, runs_make=job.get("reason") in OF_MAKES)
                jobs.append(replace(made, name=(job["dir"], job["target"]), end=job["end"]))
    return jobs


def record(name: str, work: Path, options: list[Word]) -> list[Job]:
    """One build of a project from clean sources, at -j2 on a real worker."""
    project = source(name)
    timeline = work / "timeline.json"
    report = work / "report.jsonl"
    records: list[Word] = ["--timeline", timeline, "--report", report]
    env = environment(work) | {"PATH": project.environment()["PATH"], "XDG_CACHE_HOME": str(work / "state")}
    with project.laid_out(programs() / "ferry"):
        run(project.make, *options, *records, *project.args, cwd=project.start, env=env)
    reports.remote_compiles(reports.read(report))
    return jobs_of(timeline)


@contextmanager
def warm_worker(work: Path, authority: Path) -> Iterator[list[Word]]:
    """Gives the options for a build on it."""
    hello = work / "hello"
    shutil.rmtree(hello, ignore_errors=True)
    hello.mkdir()
    (hello / "a.c").write_text("#include <stdio.h>\nint main(void) { return 0; }\n")
    (hello / "Makefile").write_text("all:\n\tgcc -o a a.c\n\tg++ -o a a.c\n\tar rcs a.a a\n\tranlib a.a\n")
    with Worker(authority, "--slots", "2") as worker:
        options: list[Word] = ["-j2", "--remote", "require", "--run-ahead=false", "--workers", worker.address]
        options += ["--tls", authority / "client"]
        run(programs() / "ferry", *options, cwd=hello, env=environment(work))
        yield options


def replay(jobs: list[Job], *options: Word) -> dict[str, Any]:
    seconds = publish.value_of("The coordinator's CPU for one compile") / 1000
    costs = [*MACHINE, "--cpu", str(seconds), "--slots", ",".join(map(str, SLOTS))]
    return dict(json.loads(run(rig(), "simulate", *costs, *options, stdin=json.dumps([*map(asdict, jobs)]))))


def speed_ups(found: dict[str, Any]) -> list[str]:
    serial = found["at_home"] + found["away"]
    times = zip(found["first"], found["later"], strict=True)
    return [f"{serial / first:.1f}, {serial / later:.1f}" for first, later in times]


def simulate(work: Path, _rounds: int) -> Iterator[Table]:
    """real builds on 8, 64 and 512 slots, in simulated time"""
    with warm_worker(work, new_authority(work)) as options:
        builds = {name: record(name, work, options) for name in PROJECTS}
    rows = []
    for name, jobs in builds.items():
        found = replay(jobs)
        serial = found["at_home"] + found["away"]
        cells = speed_ups(found)
        away, bound = sum(not job.home for job in jobs), serial / found["critical_path"]
        rows.append([name, f"{away:,}", f"{serial:.1f} s", *cells, f"{bound:.1f}"])
    header = [
        "Build",
        "Remote jobs",
        "Serial",
        *(f"{slots} slots" for slots in SLOTS),
        "Critical path's bound",
    ]
    yield Table(header, rows)
