"""Deciding what to do: generated workloads, with no workers."""

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import workloads
from harness.programs import Word, environment, programs, require
from measure import Figure, against_best_peer, interleave, listed, peak_megabytes, timed


def command(name: str) -> list[Word]:
    if name == "GNU make 4.4.1":
        require("TEST_GNU_MAKE" in os.environ, f"set TEST_GNU_MAKE to the path of {name}")
        return [os.environ["TEST_GNU_MAKE"]]
    peers: dict[str, list[Word]] = {
        "ninja": ["/usr/bin/ninja"],
        "GNU make -r": ["/usr/bin/make", "-r"],
        "GNU make 4.3": ["/usr/bin/make"],
        "bmake": ["/usr/bin/bmake"],
    }
    return peers.get(name) or [programs() / name]


class Workload:
    """A generated tree. Each kind knows how to check a run."""

    arguments: tuple[str, ...] = ()

    def __init__(self, work: Path, kind: str, count: int) -> None:
        self.count, self.label = count, f"{kind} {count}"
        self.dir, self.env = work / f"{kind}-{count}", environment(work)
        workloads.generate(kind, count, self.dir)
        os.sync()

    def prepare(self) -> None:
        pass

    def check(self, name: str, output: str) -> None:
        raise NotImplementedError

    def seconds(self, name: str) -> float:
        self.prepare()
        sample = timed([*command(name), *self.arguments], self.dir, self.env)
        self.check(name, sample.output)
        return sample.seconds

    def megabytes(self, name: str) -> float:
        self.prepare()
        return peak_megabytes([*command(name), *self.arguments], self.dir, self.env)

    def race(self, rounds: int, mark: float, *peers: str) -> Figure:
        runs = {name: partial(self.seconds, name) for name in (*peers, "ferry")}
        interleave(1, runs)  # warms the caches
        return against_best_peer(self.label, interleave(rounds, runs), mark)


class UpToDate(Workload):
    def __init__(self, work: Path, kind: str, count: int) -> None:
        super().__init__(work, kind, count)
        self.linked = (self.dir / "app").stat().st_mtime_ns

    def check(self, name: str, output: str) -> None:
        require((self.dir / "app").stat().st_mtime_ns == self.linked, f"{name} remade what was up to date")

    def check_that_ferry_looks(self) -> None:
        """Doing nothing is only right for a make that would have noticed a change."""
        next(self.dir.glob(f"src/*/f{self.count - 1}.c")).touch()
        timed(command("ferry"), self.dir, self.env)
        remade = [path.name for path in self.dir.rglob("*.o") if path.stat().st_mtime_ns > self.linked]
        relinked = (self.dir / "app").stat().st_mtime_ns > self.linked
        require(
            remade == [f"f{self.count - 1}.o"] and relinked, f"after one touch, ferry remade {remade[:5]}"
        )


class Expansion(Workload):
    arguments = ("-V", "${RESULT}")
    expected = ""

    def check(self, name: str, output: str) -> None:
        self.expected = (
            self.expected or timed([*command("bmake"), *self.arguments], self.dir, self.env).output
        )
        require(output == self.expected, f"{name} printed {output!r}, and bmake {self.expected!r}")


class Spawning(Workload):
    arguments = ("-j2",)

    def prepare(self) -> None:
        for path in [*self.dir.glob("o*"), *self.dir.glob(".ninja*")]:
            path.unlink()

    def check(self, name: str, output: str) -> None:
        made = [path for path in self.dir.glob("o*") if path.read_text() == f"{path.name}\n"]
        require(len(made) == self.count, f"{name} made {len(made)} right files of {self.count}")


def noop(work: Path, rounds: int) -> Iterator[Figure]:
    """30,000 objects with explicit rules, all up to date"""
    tree = UpToDate(work, "noop", 30_000)
    yield tree.race(rounds, 1 / 3.5, "ninja", "GNU make -r", "bmake")
    memory = {name: tree.megabytes(name) for name in ("ninja", "ferry")}
    yield Figure(
        "noop 30000: memory over ninja's", memory["ferry"] / memory["ninja"], 1, "x", listed(memory, "MB")
    )
    tree.check_that_ferry_looks()


def suffix(work: Path, rounds: int) -> Iterator[Figure]:
    """10,000 objects by a suffix rule and VPATH, all up to date"""
    tree = UpToDate(work, "suffix", 10_000)
    yield tree.race(rounds, 1 / 5, "GNU make -r", "bmake")
    tree.check_that_ferry_looks()


def expand(work: Path, rounds: int) -> Iterator[Figure]:
    """20,000 turns of .for over chains of modifiers"""
    yield Expansion(work, "expand", 20_000).race(rounds, 1 / 3, "bmake")


def spawn(work: Path, rounds: int) -> Iterator[Figure]:
    """3,000 tiny jobs at -j2"""
    yield Spawning(work, "spawn", 3000).race(rounds, 1, "ninja", "GNU make -r", "bmake")


def empty(work: Path, rounds: int) -> Iterator[Figure]:
    """starting up, with -r, on one target that has nothing to do"""
    (work / "Makefile").write_text("all:\n")
    env = environment(work)

    def seconds(name: str) -> float:
        return timed([command(name)[0], "-r"], work, env).seconds

    runs = {name: partial(seconds, name) for name in ("GNU make -r", "bmake", "ferry")}
    medians = interleave(100 * rounds, runs)
    share = medians["ferry"] / medians["GNU make -r"]
    yield Figure("An empty makefile: time over GNU make's", share, 2, "x", listed(medians, "ms", 1000))


def tenfold(work: Path, rounds: int, workload: type[Workload], kind: str, count: int) -> Iterator[Figure]:
    trees = {f"{size:,}:": workload(work, kind, size) for size in (count, 10 * count)}
    memory = {size: tree.megabytes("ferry") for size, tree in trees.items()}
    seconds = interleave(rounds, {size: partial(tree.seconds, "ferry") for size, tree in trees.items()})
    for what, values, unit in [("time", seconds, "s"), ("memory", memory, "MB")]:
        small, large = values.values()
        yield Figure(f"Ten times {kind}: growth of {what}", large / small, 12, "x", listed(values, unit))


def scale(work: Path, rounds: int) -> Iterator[Figure]:
    """ferry alone, on ten times each of the sizes above"""
    kinds = [(UpToDate, "noop", 30_000), (UpToDate, "suffix", 10_000), (Expansion, "expand", 20_000)]
    for workload, kind, count in [*kinds, (Spawning, "spawn", 3000)]:
        yield from tenfold(work, rounds, workload, kind, count)
