"""Never building the same thing twice: Lua with `--cache DIR`, and no workers."""

import shutil
from collections.abc import Iterator
from pathlib import Path

from harness.programs import Word, programs, require, run
from harness.projects import Project, snapshot
from harness.reports import OBJECT_SUFFIXES
from measure import Figure, interleave, listed, timed


class Lua(Project):
    """Only what a build made is removed before the next, since ccache distrusts sources that are new."""

    def __init__(self, work: Path) -> None:
        super().__init__("lua", work)
        self.cache = work / "cache"
        self.reset()
        self.made = self.local_tree.keys() - snapshot(self.dir).keys()
        self.compiles = sum(path.endswith(OBJECT_SUFFIXES) for path in self.made)

    def seconds_of(self, argv: list[Word]) -> float:
        for path in self.made:
            (self.dir / path).unlink(missing_ok=True)
        seconds = timed(argv, self.dir, self.env).seconds
        self.check_tree()
        return seconds

    def with_ferry(self, ran: str, *options: Word) -> float:
        seconds = self.seconds_of([programs() / "ferry", "-j2", "--report", self.report, *options])
        found = [job.ran for job in self.jobs() if job.target.endswith(OBJECT_SUFFIXES)]
        require(found == [ran] * self.compiles, f"the compiles ran as {found}, and should all be {ran}")
        return seconds

    def filling(self) -> float:
        shutil.rmtree(self.cache, ignore_errors=True)
        return self.with_ferry("local", "--cache", self.cache)

    def hitting(self) -> float:
        return self.with_ferry("cache", "--cache", self.cache)


def hits(work: Path, rounds: int) -> Iterator[Figure]:
    """Lua from a warm cache, beside bmake -j2 with a warm ccache"""
    lua = Lua(work)
    command: list[Word] = ["/usr/bin/bmake", "-j2", "CC=ccache gcc -std=gnu99"]

    def with_ccache() -> float:
        run("ccache", "--zero-stats", env=lua.env)
        seconds = lua.seconds_of(command)
        counts = dict(line.split() for line in run("ccache", "--print-stats", env=lua.env).splitlines())
        require(int(counts["direct_cache_hit"]) == lua.compiles, f"ccache missed: {counts}")
        return seconds

    lua.filling()
    lua.seconds_of(command)
    seconds = interleave(5 * rounds, {"ccache": with_ccache, "ferry": lua.hitting})
    ratio = seconds["ferry"] / seconds["ccache"]
    yield Figure("Lua from a warm cache: time over ccache's", ratio, 1 / 3, "x", listed(seconds, "ms", 1000))


def fill(work: Path, rounds: int) -> Iterator[Figure]:
    """Lua into an empty cache, beside a plain ferry -j2"""
    lua = Lua(work)
    lua.filling()
    seconds = interleave(rounds, {"plain": lambda: lua.with_ferry("local"), "filling": lua.filling})
    lua.hitting()
    ratio = seconds["filling"] / seconds["plain"]
    yield Figure("Lua into an empty cache: time over a plain build's", ratio, 1.08, "x", listed(seconds))
