"""Timing commands in interleaved rounds, and the figures that come of it."""

import contextlib
import os
import statistics
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from harness.programs import Word, require


@dataclass(frozen=True)
class Figure:
    """A result. Lower is better, and `mark` is the most that it may be."""

    label: str
    value: float
    mark: float
    unit: str
    detail: str

    @property
    def verdict(self) -> str:
        return "holds" if self.value <= self.mark else "MISSED"

    @property
    def shown(self) -> str:
        return f"{self.value:.3f} {self.unit}"

    @property
    def shown_mark(self) -> str:
        return f"{self.mark:.3g} {self.unit}"


@dataclass(frozen=True)
class Table:
    """Results that have no mark."""

    header: list[str]
    rows: list[list[str]]

    def __str__(self) -> str:
        rule = ["---", *["---:"] * (len(self.header) - 1)]
        return "".join(f"| {' | '.join(cells)} |\n" for cells in [self.header, rule, *self.rows])


@dataclass(frozen=True)
class Sample:
    seconds: float
    # Of the command, and of all that it waited for.
    cpu: float
    output: str


def timed(argv: Sequence[Word], cwd: Path, env: Mapping[str, str]) -> Sample:
    """Run a command that must succeed. A bare posix_spawn keeps Python out of a millisecond's timing."""
    with tempfile.TemporaryFile() as log, contextlib.chdir(cwd):
        streams = [
            (os.POSIX_SPAWN_OPEN, 0, os.devnull, os.O_RDONLY, 0),
            (os.POSIX_SPAWN_DUP2, log.fileno(), 1),
            (os.POSIX_SPAWN_DUP2, log.fileno(), 2),
        ]
        start = time.perf_counter()
        _, status, usage = os.wait4(os.posix_spawn(argv[0], tuple(argv), env, file_actions=streams), 0)
        seconds = time.perf_counter() - start
        log.seek(0)
        output = log.read().decode(errors="replace")
    require(status == 0, f"{argv[0]} ended with {os.waitstatus_to_exitcode(status)}:\n{output[-3000:]}")
    return Sample(seconds, usage.ru_utime + usage.ru_stime, output)


def peak_megabytes(argv: Sequence[Word], cwd: Path, env: Mapping[str, str]) -> float:
    """Through time(1), because a child of Python starts with Python's own peak."""
    with tempfile.NamedTemporaryFile("r") as result:
        timed(["/usr/bin/time", "-f%M", "-o", result.name, *argv], cwd, env)
        return int(result.read()) / 1024


def interleave(rounds: int, runs: Mapping[str, Callable[[], float]]) -> dict[str, float]:
    """Each run's median. Every round starts with another, so that drift favours none."""
    names = list(runs)
    values: dict[str, list[float]] = {name: [] for name in names}
    for turn in range(rounds):
        first = turn % len(names)
        for name in names[first:] + names[:first]:
            values[name].append(runs[name]())
    return {name: statistics.median(found) for name, found in values.items()}


def listed(values: Mapping[str, float], unit: str = "s", factor: float = 1) -> str:
    return ", ".join(f"{name} {value * factor:.3g} {unit}" for name, value in values.items())


def against_best_peer(label: str, seconds: Mapping[str, float], mark: float) -> Figure:
    best = min(value for name, value in seconds.items() if name != "ferry")
    detail = listed(seconds) if best > 0.1 else listed(seconds, "ms", 1000)
    return Figure(f"{label}: time over the best peer's", seconds["ferry"] / best, mark, "x", detail)
