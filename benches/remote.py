"""Running it elsewhere: Lua and sleeping jobs on real workers, all on this machine."""

import socket
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import workloads
from harness import reports
from harness.link import Link
from harness.programs import Word, environment, programs, require, run, stop, wait_for
from harness.projects import Project, snapshot
from harness.workers import Worker, new_authority
from measure import Figure, interleave, listed, timed

ROUND_TRIP = 0.020


class Lua(Project):
    """Lua at -O2 and -j2. Every build starts from clean sources, and must leave bmake's tree."""

    def __init__(self, work: Path) -> None:
        super().__init__("lua", work)
        self.authority = new_authority(work)

    def new_worker(self, *options: Word) -> Worker:
        return Worker(self.authority, "--slots", "2", *options)

    @contextmanager
    def warm_worker(self, *options: Word) -> Iterator[Worker]:
        with self.new_worker(*options) as worker:
            self.seconds_on(worker.address)
            yield worker

    def command(self, address: str) -> list[Word]:
        return self.ferry("-j2", "--workers", address, "--tls", self.authority / "client")

    def seconds_of(self, argv: list[Word]) -> float:
        self.reset()
        seconds = timed(argv, self.dir, self.env).seconds
        self.check_tree()
        return seconds

    def seconds_on(self, address: str) -> float:
        seconds = self.seconds_of(self.command(address))
        reports.remote_compiles(self.jobs())
        return seconds


def warm(work: Path, rounds: int) -> Iterator[Figure]:
    """Lua at -j2 with every job on a warm worker, beside bmake -j2"""
    lua = Lua(work)
    with lua.warm_worker() as worker:
        runs = {
            "bmake -j2": lambda: lua.seconds_of(["/usr/bin/bmake", "-j2"]),
            "ferry": lambda: lua.seconds_on(worker.address),
        }
        seconds = interleave(rounds, runs)
    ratio = seconds["ferry"] / seconds["bmake -j2"]
    yield Figure("Lua on a warm worker: time over bmake's", ratio, 1.05, "x", listed(seconds))


def landlock(work: Path, rounds: int) -> Iterator[Figure]:
    """the same on a worker in landlock mode, beside one in namespace mode"""
    lua = Lua(work)
    with lua.warm_worker("--sandbox", "namespace") as one, lua.warm_worker("--sandbox", "landlock") as other:
        runs = {
            "namespace": lambda: lua.seconds_on(one.address),
            "landlock": lambda: lua.seconds_on(other.address),
        }
        seconds = interleave(rounds, runs)
    ratio = seconds["landlock"] / seconds["namespace"]
    yield Figure("Lua in landlock mode: time over namespace mode's", ratio, 1.1, "x", listed(seconds))


def cold(work: Path, rounds: int) -> Iterator[Figure]:
    """the same on an empty worker, toolchain and all"""
    lua = Lua(work)

    def from_empty() -> float:
        with lua.new_worker() as worker:
            return lua.seconds_on(worker.address)

    with lua.warm_worker() as worker:
        seconds = interleave(rounds, {"warm": lambda: lua.seconds_on(worker.address), "empty": from_empty})
    yield Figure(
        "Lua on an empty worker: time added", seconds["empty"] - seconds["warm"], 1, "s", listed(seconds)
    )


def far(work: Path, rounds: int) -> Iterator[Figure]:
    """the same, warm and empty, over a link with a round trip of 20 ms"""
    lua = Lua(work)

    def from_empty() -> float:
        with lua.new_worker() as worker, Link(worker.address, ROUND_TRIP) as link:
            return lua.seconds_on(link.address)

    with lua.warm_worker() as worker, Link(worker.address, ROUND_TRIP) as link:
        lua.seconds_on(link.address)
        runs = {
            "loopback": lambda: lua.seconds_on(worker.address),
            "20 ms, warm": lambda: lua.seconds_on(link.address),
            "20 ms, empty": from_empty,
        }
        seconds = interleave(rounds, runs)
    near, distant, emptied = seconds.values()
    yield Figure("Lua over 20 ms, warm: time over loopback's", distant / near, 1.15, "x", listed(seconds))
    yield Figure("Lua over 20 ms, empty: time added to warm", emptied - distant, 3, "s", listed(seconds))


@contextmanager
def distcc_server(log: Path) -> Iterator[str]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = str(probe.getsockname()[1])
    where = ["--listen", "127.0.0.1", "--port", port, "--allow", "127.0.0.1"]
    how = ["--daemon", "--no-detach", "--jobs", "2", "--log-stderr", "--log-level", "info"]
    with log.open("wb") as output:
        server = subprocess.Popen(["distccd", *where, *how], stderr=output, env={"PATH": "/usr/bin:/bin"})
    try:
        wait_for("distccd to listen", lambda: "listening on" in log.read_text())
        yield f"127.0.0.1:{port}/2"
    finally:
        stop(server)


def cpu(work: Path, rounds: int) -> Iterator[Figure]:
    """the coordinator's CPU for each of Lua's compiles, beside that of bmake with distcc"""
    lua, log = Lua(work), work / "distccd.log"
    objects = sorted(path for path in lua.local_tree if path.endswith(".o"))

    def per_compile(argv: list[Word], env: dict[str, str]) -> tuple[float, int]:
        """Also counts the objects that differ from a local build's."""
        lua.reset()
        sample = timed([*argv, "o", "SYSCFLAGS=-DLUA_USE_LINUX"], lua.dir / "src", env)
        tree = snapshot(lua.dir)
        return sample.cpu / len(objects), sum(tree[path] != lua.local_tree[path] for path in objects)

    def with_ferry() -> float:
        seconds, wrong = per_compile(lua.command(worker.address), lua.env)
        require(
            not wrong and len(reports.remote_compiles(lua.jobs())) == len(objects), "ferry's objects differ"
        )
        return seconds

    def with_distcc() -> float:
        served = log.read_text().count("COMPILE_OK") + len(objects)
        env = lua.env | {"DISTCC_HOSTS": hosts, "DISTCC_FALLBACK": "0"}
        seconds, _ = per_compile(["/usr/bin/bmake", "-j2", "CC=distcc gcc -std=gnu99"], env)
        wait_for("distccd to log every compile", lambda: log.read_text().count("COMPILE_OK") == served, 5)
        return seconds

    with lua.warm_worker() as worker, distcc_server(log) as hosts:
        with_ferry()
        seconds = interleave(rounds, {"distcc": with_distcc, "ferry": with_ferry})
    detail = listed(seconds, "ms", 1000)
    yield Figure("The coordinator's CPU for one compile", seconds["ferry"] * 1000, 3, "ms", detail)
    yield Figure(
        "The coordinator's CPU over distcc's", seconds["ferry"] / seconds["distcc"], 0.1, "x", detail
    )


def sleep(work: Path, rounds: int) -> Iterator[Figure]:
    """640 jobs of one second on 8 workers of 8 slots"""
    tree, report, authority = work / "sleep", work / "report.jsonl", new_authority(work)
    workloads.generate("sleep", 640, tree)

    def seconds() -> float:
        for path in tree.rglob("*.out"):
            path.unlink()
        options: list[Word] = ["--workers", addresses, "--tls", authority / "client", "--report", report]
        sample = timed([programs() / "ferry", "--remote", "require", *options], tree, environment(work))
        right = [
            path for path in tree.rglob("*.out") if path.read_text() == path.with_suffix(".in").read_text()
        ]
        remote = [job for job in reports.read(report) if job.ran == "remote"]
        require(
            len(right) == len(remote) == 640,
            f"{len(right)} files are right, and {len(remote)} jobs were remote",
        )
        return sample.seconds

    with ExitStack() as workers:
        addresses = ",".join(
            workers.enter_context(Worker(authority, "--slots", "8")).address for _ in range(8)
        )
        seconds()
        taken = interleave(min(rounds, 3), {"ferry": seconds})["ferry"]
    yield Figure(
        "sleep 640 on 64 slots: slots idle", 100 * (1 - 10 / taken), 10, "%", f"{taken:.3g} s; at best 10 s"
    )


def edit(work: Path, _rounds: int) -> Iterator[Figure]:
    """bytes on the wire, TLS included, after one of Lua's sources is edited"""
    lua = Lua(work)
    source = lua.dir / "src/lvm.c"
    edited = source.read_text() + "int edited(void) { return 1; }\n"
    with lua.new_worker() as worker, Link(worker.address) as link:
        lua.seconds_on(link.address)
        source.write_text(edited)
        before = link.sent
        timed(lua.command(link.address), lua.dir, lua.env)
        sent = link.sent - before
    compiles, tree = reports.remote_compiles(lua.jobs()), snapshot(lua.dir)
    jobs = sum(job.ran == "remote" for job in lua.jobs())
    require([job.target for job in compiles] == ["lvm.o"], f"the edit remade {compiles}")

    lua.reset()
    source.write_text(edited)
    run("bmake", "-j2", cwd=lua.dir, env=lua.env)
    require(tree == snapshot(lua.dir), "after the edit, the tree differs from a local build's")
    detail = f"{sent:,} bytes for {jobs} jobs; the file has {len(edited):,}"
    yield Figure(
        "After one edit: sent for each job, beyond the file",
        max(0, sent - len(edited)) / jobs / 1000,
        20,
        "KB",
        detail,
    )
