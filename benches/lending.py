"""Lending the pool: GNU make and ninja through `ferryctl run`, beside distcc, and the cost of the client."""

import shlex
import statistics
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from harness import reports
from harness.other_tools import Foreign, Leveldb, Redis
from harness.programs import Word, environment, programs, require
from harness.workers import Worker, new_authority
from measure import Figure, interleave, listed, timed
from remote import distcc_server

COMMANDS = 500


def beside_distcc(project: Foreign, work: Path, rounds: int, label: str) -> Iterator[Figure]:
    authority, log = new_authority(work), work / "distccd.log"
    cpu: dict[str, list[float]] = {"distcc": [], "ferry": []}

    def with_ferry() -> float:
        options: list[Word] = ["--workers", worker.address, "--tls", authority / "client"]
        sample = timed(
            [*project.reset_for_ferry(*options, "--remote", "require"), "-j2"], project.dir, project.env
        )
        project.check("remote")
        cpu["ferry"].append(sample.cpu)
        return sample.seconds

    def with_distcc() -> float:
        project.reset(["distcc"])
        before = log.read_text().count("COMPILE_OK")
        env = project.env | {"DISTCC_HOSTS": hosts, "DISTCC_FALLBACK": "0"}
        compiler = ["CC=distcc cc"] if isinstance(project, Redis) else []
        sample = timed([*project.tool(), "-j2", *compiler], project.dir, env)
        served = log.read_text().count("COMPILE_OK") - before
        require(served >= len(project.objects()), f"distccd compiled only {served} files")
        cpu["distcc"].append(sample.cpu)
        return sample.seconds

    with Worker(authority, "--slots", "2") as worker, distcc_server(log) as hosts:
        with_ferry()
        cpu["ferry"].clear()
        seconds = interleave(rounds, {"distcc": with_distcc, "ferry": with_ferry})
    at_home = {name: statistics.median(values) for name, values in cpu.items()}
    yield Figure(
        f"{label}: time over distcc's", seconds["ferry"] / seconds["distcc"], 1, "x", listed(seconds)
    )
    yield Figure(
        f"{label}: CPU at home over distcc's", at_home["ferry"] / at_home["distcc"], 1, "x", listed(at_home)
    )


def gnu(work: Path, rounds: int) -> Iterator[Figure]:
    """redis at -O0 and -j2 under GNU make, on a warm worker, beside distcc"""
    return beside_distcc(Redis(work, optimised=False), work, rounds, "redis under GNU make")


def ninja(work: Path, rounds: int) -> Iterator[Figure]:
    """leveldb at -O0 and -j2 under CMake and ninja, likewise"""
    return beside_distcc(Leveldb(work, optimised=False), work, rounds, "leveldb under ninja")


def client(work: Path, rounds: int) -> Iterator[Figure]:
    """what ferryctl adds to a command that goes through the pool and then runs here"""
    tree, report, authority = work / "client", work / "report.jsonl", new_authority(work)
    tree.mkdir()
    ferryctl = programs() / "ferryctl"
    # Naming a private variable keeps a job at home, but only once the pool has been told all about it.
    command = "/bin/true STAY"
    targets = " ".join(f"{number}.o" for number in range(COMMANDS))
    (tree / "Makefile").write_text(f"all: {targets}\n{targets}:\n\t@{command}\n")
    (tree / "alone.sh").write_text(f"{command}\n" * COMMANDS)
    (tree / "launched.sh").write_text(f"{shlex.quote(str(ferryctl))} exec -- {command}\n" * COMMANDS)

    def alone(*tool: Word) -> float:
        return timed(tool, tree, environment(work)).seconds / COMMANDS

    def through(*tool: Word) -> float:
        options: list[Word] = ["--workers", worker.address, "--tls", authority / "client", "--report", report]
        seconds = alone(ferryctl, "run", *options, "--private-env", "STAY", "--", *tool)
        stayed = [job for job in reports.read(report) if "private" in (job.reason or "")]
        require(len(stayed) == COMMANDS, f"only {len(stayed)} commands went through the pool")
        return seconds

    with Worker(authority) as worker:
        for label, plain, lent in [
            ("ferryctl exec", ["/bin/sh", "alone.sh"], ["/bin/sh", "launched.sh"]),
            ("A recipe under ferryctl run", ["/usr/bin/make", "-rj1"], ["/usr/bin/make", "-rj1"]),
        ]:
            seconds = interleave(rounds, {"alone": partial(alone, *plain), "ferry": partial(through, *lent)})
            added = 1000 * (seconds["ferry"] - seconds["alone"])
            yield Figure(f"{label}: time added to a command", added, 2, "ms", listed(seconds, "ms", 1000))
