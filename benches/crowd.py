"""How many jobs one coordinator can carry: 250 simulated workers that replay a real compile."""

import json
import shutil
import subprocess
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from harness import reports
from harness.programs import Word, environment, programs, require, run, stop
from harness.sources import source
from harness.workers import Worker, new_authority
from measure import Figure, interleave, listed, timed
from rig import rig

WORKERS, SLOTS, JOBS = 250, 16, 12_000
# Of middling size among Lua's sources, as its object is.
SOURCE = "lobject.c"
MOST_ROUNDS = 3
GROWTH = (1_000, 10_000)


def lay_out(tree: Path) -> None:
    """Lua's headers, and many sources that differ in a comment. Each object declares all that it includes."""
    sources = source("lua").pristine() / "src"
    tree.mkdir()
    for header in sources.glob("*.h"):
        shutil.copy(header, tree)
    text, stems = (sources / SOURCE).read_text(), [f"f{number}" for number in range(JOBS)]
    for stem in ["model", *stems]:
        (tree / f"{stem}.c").write_text(f"{text}/* {stem} */\n")
    headers = [word for word in run("gcc", "-MM", "model.c", cwd=tree).split() if word.endswith(".h")]
    (tree / "Makefile").write_text(
        f"OBJECTS = {' '.join(f'{stem}.o' for stem in stems)}\nall: $(OBJECTS)\n"
        + "".join(f"first-{count}: {' '.join(f'{stem}.o' for stem in stems[:count])}\n" for count in GROWTH)
        + f"model.o $(OBJECTS): {' '.join(headers)}\n"
        ".c.o:\n\t@gcc -std=gnu99 -O2 -Wall -Wextra -DLUA_USE_LINUX -c $<\n"
    )


def crowd(work: Path, rounds: int) -> Iterator[Figure]:
    """12,000 compiles on 250 simulated workers with 4,000 slots"""
    tree, report, peak, authority = work / "tree", work / "report.jsonl", work / "peak", new_authority(work)
    lay_out(tree)
    peaks: list[float] = []
    counts: dict[str, int] = {}

    def build(addresses: str, goal: str) -> float:
        options: list[Word] = ["--workers", addresses, "--tls", authority / "client", "--report", report]
        command: list[Word] = [programs() / "ferry", "--remote", "require", *options, goal]
        return timed(["/usr/bin/time", "-f%M", "-o", peak, *command], tree, environment(work)).cpu

    def cpu_seconds() -> float:
        for path in tree.glob("f*.o"):
            path.unlink()
        print("fill", file=to_rig, flush=True)
        from_rig.readline()
        seconds = build(simulated, "all")
        peaks.append(int(peak.read_text()) / 1024)
        print(file=to_rig, flush=True)
        counts.update(json.loads(from_rig.readline()))
        once = [job for job in reports.remote_compiles(reports.read(report)) if job.attempts == 1]
        model = (tree / "model.o").read_bytes()
        right = sum(path.read_bytes() == model for path in tree.glob("f*.o"))
        require(len(once) == right == JOBS, f"{len(once)} jobs took one attempt, and {right} files are right")
        require(len({job.worker for job in once}) == WORKERS, "some workers had no job")
        require(counts["most_running"] == WORKERS * SLOTS, f"only {counts['most_running']} slots were used")
        return seconds

    def cpu_for_each(count: int) -> float:
        for path in tree.glob("f*.o"):
            path.unlink()
        seconds = build(simulated, f"first-{count}")
        made = len(reports.remote_compiles(reports.read(report)))
        require(made == count, f"{made} of {count} compiles were made")
        return seconds / count

    with Worker(authority, "--slots", "1") as real:
        shape = ["--workers", str(WORKERS), "--slots", str(SLOTS), "--seconds", "3"]
        workers = subprocess.Popen(
            [rig(), "crowd", "--tls", authority, "--real", real.address, *shape],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        try:
            assert workers.stdin and workers.stdout
            to_rig, from_rig = workers.stdin, workers.stdout
            relay, simulated = from_rig.readline().strip(), from_rig.readline().strip()
            build(relay, "model.o")
            seconds = interleave(min(rounds, MOST_ROUNDS), {"ferry": cpu_seconds})["ferry"]
            growth = interleave(1, {f"{count:,}": partial(cpu_for_each, count) for count in GROWTH})
        finally:
            stop(workers)
    each = {name: counts[name] / JOBS for name in ("reads", "looks", "fetches")}
    detail = (
        f"{JOBS / seconds:,.0f} jobs for each second of CPU; a job makes {each['reads']:.0f} reads,"
        f" asks {each['looks']:.2f} questions and fetches {each['fetches']:.2f} files"
    )
    yield Figure("4,000 slots: the coordinator's CPU for one job", 1000 * seconds / JOBS, 1, "ms", detail)
    few, many = growth.values()
    yield Figure("From 1,000 jobs to 10,000: growth of that", many / few, 1, "x", listed(growth, "ms", 1000))
    yield Figure(
        "4,000 slots: the coordinator's memory", max(peaks), 500, "MB", "the largest peak of all rounds"
    )
