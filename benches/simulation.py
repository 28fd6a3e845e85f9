"""Past this machine: real builds are recorded here, and replayed on larger clusters in simulated time."""

import json
from collections.abc import Iterator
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
COPIES = 10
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
                jobs.append(Job(makes, job["run_ms"] / 1e3, job["ran"] == "local", after, **traffic))
    return jobs


def record(name: str, work: Path, options: list[Word]) -> list[Job]:
    """One build of a project from clean sources, at -j2 on a real worker."""
    project = source(name)
    timeline = work / "timeline.json"
    report = work / "report.jsonl"
    records: list[Word] = ["--timeline", timeline, "--report", report]
    env = environment(work) | {"PATH": project.environment()["PATH"]}
    with project.laid_out(programs() / "ferry"):
        run(project.make, *options, *records, *project.args, cwd=project.start, env=env)
    reports.remote_compiles(reports.read(report))
    return jobs_of(timeline)


def side_by_side(builds: list[list[Job]]) -> list[Job]:
    """One make whose jobs each run one of the builds."""
    tops: list[Job] = []
    rest: list[Job] = []
    makes = 1
    for build in builds:
        tops.append(Job(0, 0, True, sub_makes=[makes]))
        first = len(builds) + len(rest)
        for job in build:
            after, sub_makes = (
                [first + other for other in job.after],
                [makes + make for make in job.sub_makes],
            )
            rest.append(replace(job, make=makes + job.make, after=after, sub_makes=sub_makes))
        makes += 1 + max(job.make for job in build)
    return tops + rest


def simulate(work: Path, _rounds: int) -> Iterator[Table]:
    """real builds on 8, 64 and 512 slots, in simulated time"""
    authority, hello = new_authority(work), work / "hello"
    hello.mkdir()
    (hello / "a.c").write_text("#include <stdio.h>\nint main(void) { return 0; }\n")
    (hello / "Makefile").write_text("all:\n\tgcc -o a a.c\n\tg++ -o a a.c\n\tar rcs a.a a\n\tranlib a.a\n")
    with Worker(authority, "--slots", "2") as worker:
        options: list[Word] = ["-j2", "--remote", "require", "--workers", worker.address]
        options += ["--tls", authority / "client"]
        run(programs() / "ferry", *options, cwd=hello, env=environment(work))  # warms the worker
        builds = {name: record(name, work, options) for name in PROJECTS}
    builds[f"{COPIES} of each, side by side"] = side_by_side([*builds.values()] * COPIES)

    milliseconds = publish.value_of("The coordinator's CPU for one compile")
    costs = [*MACHINE, "--cpu", str(milliseconds / 1000), "--slots", ",".join(map(str, SLOTS))]
    rows = []
    for name, jobs in builds.items():
        found = json.loads(run(rig(), "simulate", *costs, stdin=json.dumps([asdict(job) for job in jobs])))
        serial = found["at_home"] + found["away"]
        cells = [
            f"{serial / first:.1f}, {serial / later:.1f}"
            for first, later in zip(found["first"], found["later"], strict=True)
        ]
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
