"""What a job costs: musl's short compiles on a worker and through the cache, and Linux's on a worker."""

import shutil
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from harness import reports
from harness.programs import Word, environment, programs, require, run
from harness.projects import differences, snapshot
from harness.sources import source
from harness.workers import Worker, new_authority
from measure import Figure, interleave, listed, timed

COMPILES = 600
MODES = ("namespace", "chroot", "landlock")
MAKE = "/usr/bin/make"


class Musl:
    """Its first compiles, in a makefile that has nothing else. Every build must leave GNU make's tree."""

    def __init__(self, work: Path) -> None:
        self.dir, self.report, self.cache = work / "musl", work / "report.jsonl", work / "cache"
        self.env = environment(work)
        shutil.copytree(source("musl").pristine(), self.dir, symlinks=True)
        lines = run(MAKE, "-n", *source("musl").args, cwd=self.dir, env=self.env).splitlines()
        compiles = [line.split() for line in lines if line.startswith("gcc ") and " -o obj/src/" in line]
        compiles = compiles[:COMPILES]
        self.objects = [words[-2] for words in compiles]
        rules = "".join(f"{words[-2]}: {words[-1]}\n\t$(CC) {' '.join(words[1:])}\n" for words in compiles)
        # musl's own makefile makes the headers and the directories.
        run(MAKE, "-j2", *self.objects, cwd=self.dir, env=self.env)
        (self.dir / "GNUmakefile").write_text(f"CC = gcc\nall: {' '.join(self.objects)}\n{rules}")
        self.local_tree = snapshot(self.dir)

    def seconds_of(self, make: Word, *options: Word) -> float:
        for name in self.objects:
            (self.dir / name).unlink()
        seconds = timed([make, "-rsj2", *options], self.dir, self.env).seconds
        differing = differences(self.local_tree, snapshot(self.dir))
        require(not differing, f"musl differs from a local build in {', '.join(differing[:10])}")
        return seconds

    def with_ferry(self, ran: str, *options: Word) -> float:
        seconds = self.seconds_of(programs() / "ferry", "--report", self.report, *options)
        found = [job.ran for job in reports.read(self.report)]
        require(found == [ran] * COMPILES, f"only {found.count(ran)} of {len(found)} compiles were {ran}")
        return seconds

    def filling(self) -> float:
        shutil.rmtree(self.cache, ignore_errors=True)
        return self.with_ferry("local", "--cache", self.cache)


def sending_to(worker: Worker, authority: Path) -> list[Word]:
    return ["--workers", worker.address, "--tls", authority / "client", "--remote", "require"]


def short(work: Path, rounds: int) -> Iterator[Figure]:
    """600 of musl's compiles on a warm worker in each sandbox mode, beside GNU make"""
    musl, authority = Musl(work), new_authority(work)
    runs = {"GNU make": partial(musl.seconds_of, MAKE)}
    with ExitStack() as workers:
        for mode in MODES:
            worker = workers.enter_context(Worker(authority, "--slots", "2", "--sandbox", mode))
            runs[mode] = partial(musl.with_ferry, "remote", *sending_to(worker, authority))
            runs[mode]()
        seconds = interleave(rounds, runs)
    for mode in MODES:
        pair = {name: seconds[name] for name in ("GNU make", mode)}
        label = f"musl on a warm {mode} worker: time over GNU make's"
        yield Figure(label, seconds[mode] / seconds["GNU make"], 1.25, "x", listed(pair))


def short_fill(work: Path, rounds: int) -> Iterator[Figure]:
    """the same into an empty cache, beside GNU make"""
    musl = Musl(work)
    musl.filling()
    seconds = interleave(rounds, {"GNU make": partial(musl.seconds_of, MAKE), "filling": musl.filling})
    musl.with_ferry("cache", "--cache", musl.cache)
    ratio = seconds["filling"] / seconds["GNU make"]
    yield Figure("musl into an empty cache: time over GNU make's", ratio, 1.3, "x", listed(seconds))


def short_hits(work: Path, rounds: int) -> Iterator[Figure]:
    """the same from a warm cache, beside GNU make with a warm ccache"""
    musl = Musl(work)

    def with_ccache() -> float:
        run("ccache", "--zero-stats", env=musl.env)
        seconds = musl.seconds_of(MAKE, "CC=ccache gcc")
        counts = dict(line.split() for line in run("ccache", "--print-stats", env=musl.env).splitlines())
        require(int(counts["direct_cache_hit"]) == COMPILES, f"ccache missed: {counts}")
        return seconds

    musl.filling()
    musl.seconds_of(MAKE, "CC=ccache gcc")
    hitting = partial(musl.with_ferry, "cache", "--cache", musl.cache)
    seconds = interleave(3 * rounds, {"ccache": with_ccache, "ferry": hitting})
    ratio = seconds["ferry"] / seconds["ccache"]
    yield Figure("musl from a warm cache: time over ccache's", ratio, 1 / 4, "x", listed(seconds, "ms", 1000))


def kernel(work: Path, rounds: int) -> Iterator[Figure]:
    """Linux's tinyconfig at -j2 on a warm worker, beside GNU make. Each build takes minutes"""
    linux, report, authority = source("linux"), work / "report.jsonl", new_authority(work)
    images: set[bytes] = set()

    def seconds(make: Word, *options: Word) -> float:
        with linux.laid_out(make):
            taken = timed([make, "-j2", *options, *linux.args], linux.start, linux.environment()).seconds
            images.add((linux.top / "out/arch/x86/boot/bzImage").read_bytes())
        require(len(images) == 1, "two builds gave different kernels")
        return taken

    def with_ferry() -> float:
        taken = seconds(programs() / "ferry", "--report", report, *sending_to(worker, authority))
        reports.remote_compiles(reports.read(report))
        return taken

    with Worker(authority, "--slots", "2") as worker:
        with_ferry()
        taken = interleave(min(rounds, 3), {"GNU make": partial(seconds, MAKE), "ferry": with_ferry})
    ratio = taken["ferry"] / taken["GNU make"]
    yield Figure("Linux on a warm worker: time over GNU make's", ratio, 1.15, "x", listed(taken))
