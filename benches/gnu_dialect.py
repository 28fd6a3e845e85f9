"""Deciding what to do in the GNU dialect, beside the faster of Debian's GNU make and 4.4.1."""

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from harness.programs import Word, programs, require
from harness.sources import source
from local import UpToDate, command, tenfold
from measure import Figure, against_best_peer, interleave, listed, timed

PEERS = ("GNU make 4.3", "GNU make 4.4.1")
OBJECTS = 30_000


def gnu_noop(work: Path, rounds: int) -> Iterator[Figure]:
    """30,000 objects by $(eval), a pattern rule and .d files, all up to date"""
    tree = UpToDate(work, "gnu", OBJECTS)
    for how, arguments, mark in [("under -r", ("-r",), 1 / 4), ("with built-in rules", (), 1 / 10)]:
        tree.arguments = arguments
        tree.label = f"gnu {OBJECTS} {how}"
        yield tree.race(rounds, mark, *PEERS)
        memory = {name: tree.megabytes(name) for name in (*PEERS, "ferry")}
        share = memory["ferry"] / min(memory[name] for name in PEERS)
        yield Figure(f"{tree.label}: memory over the best peer's", share, 1, "x", listed(memory, "MB"))
    tree.check_that_ferry_looks()


def gnu_scale(work: Path, rounds: int) -> Iterator[Figure]:
    """ferry alone, on ten times that size"""
    return tenfold(work, rounds, UpToDate, "gnu", OBJECTS)


def linux(work: Path, rounds: int) -> Iterator[Figure]:
    """Linux's tinyconfig at -j2, all up to date. Building it first takes minutes"""
    kernel = source("linux")
    env = kernel.environment()

    def objects() -> dict[Path, int]:
        return {path: path.stat().st_mtime_ns for path in (kernel.top / "out").rglob("*.o")}

    def seconds(name: str) -> float:
        argv: list[Word] = [*command(name), "-j2", *kernel.args]
        # GNU make 4.4.1 gives modpost another flag, so a run that follows another make has work to do.
        timed(argv, kernel.start, env)
        settled = objects()
        sample = timed(argv, kernel.start, env)
        require(objects() == settled, f"{name} remade what was up to date")
        return sample.seconds

    with kernel.laid_out(programs() / "ferry"):
        kernel.step("bench", [kernel.reference_make, "-j2", *kernel.args], kernel.start)
        runs = {name: partial(seconds, name) for name in (*PEERS, "ferry")}
        yield against_best_peer("An up-to-date Linux", interleave(rounds, runs), 1)
        seconds("ferry")
        built = objects()
        os.utime(kernel.top / kernel.touch)
        kernel.step("bench-after-touch", [programs() / "ferry", "-j2", *kernel.args], kernel.start)
        require(objects() != built, f"after a touch of {kernel.touch}, ferry remade no object")
