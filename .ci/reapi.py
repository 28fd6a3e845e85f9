"""Build real projects through real Remote Execution API servers, and hold them to bmake's builds.

With no option: Lua through buildbox. `--all` adds zlib, BuildGrid, and the faults on both servers.
"""

import argparse
import shutil
import socket
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from harness import reports
from harness.programs import Word, require, scratch, script, shared, stop, wait_for
from harness.projects import Project

SERVERS = {"buildbox": [], "buildgrid": ["--buildgrid"]}


class Server:
    """A real server. Its image is empty, and so is its store at each start."""

    def __init__(self, name: str, work: Path) -> None:
        self.name, self.log = name, work / f"{name}.log"
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]
        self.url = f"reapi://127.0.0.1:{self.port}"

    def start(self) -> None:
        command: list[Word] = [shared("reapi/serve"), *SERVERS[self.name], str(self.port)]
        with self.log.open("ab") as log:
            self.process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=log
            )
        ready = self.process.stdout and self.process.stdout.readline()
        require(ready, f"{self.name} did not start:\n{self.log.read_text(errors='replace')[-3000:]}")

    def children(self) -> list[int]:
        pid = self.process.pid
        return [int(word) for word in Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]

    def kill(self) -> None:
        """The script clears the rest away when its server dies."""
        subprocess.run(["kill", "-KILL", str(self.children()[0])], check=True)
        self.process.wait()

    def blobs(self) -> list[Path]:
        words = Path(f"/proc/{self.children()[0]}/cmdline").read_text().split("\0")
        store = Path(next(word for word in words if "/state." in word)).parent / "cas"
        return [path for path in store.glob("**/objects/*/*") if path.is_file()]


@contextmanager
def serving(name: str, work: Path) -> Iterator[Server]:
    server = Server(name, work)
    try:
        server.start()
        yield server
    finally:
        stop(server.process)


def become_new_user(project: Project) -> None:
    """Forget the local cache, and what jobs read."""
    shutil.rmtree(Path(project.env["HOME"]) / ".cache", ignore_errors=True)


def share(project: Project, what: str, ran: str, least: float, jobs: list[reports.Job]) -> None:
    count = sum(job.ran == ran for job in jobs)
    others = [f"{job.target} ({job.reason})" for job in jobs if job.ran != ran]
    require(jobs and count >= least * len(jobs), f"{project.name}, {what}: not {ran}: {', '.join(others)}")
    reruns = sum(max(job.attempts - 1, 0) for job in jobs)
    print(f"{project.name}, {what}: {ran} for {count} of {len(jobs)}, with {reruns} reruns", flush=True)


def compiles(project: Project) -> list[reports.Job]:
    return [job for job in project.jobs() if job.target.endswith(reports.OBJECT_SUFFIXES)]


def build(project: Project, *options: Word) -> None:
    with project.building(*options):
        pass


def read_cache(project: Project, server: Server) -> None:
    become_new_user(project)
    build(project, "-j2", "--remote", "never", "--cache", server.url, "--reapi-read-only")


def check(project: Project, server: Server) -> None:
    become_new_user(project)
    build(project, "-j32", "--workers", server.url)
    share(project, f"compiles on {server.name} from cold", "remote", 0.8, compiles(project))
    build(project, "-j32", "--workers", server.url, "--cache", server.url)
    share(project, f"compiles on {server.name} again", "remote", 1, compiles(project))
    read_cache(project, server)
    jobs = [
        job for job in project.jobs() if job.reason != "runs ${MAKE}"
    ]  # a sub-make's own jobs are counted
    share(project, f"a second user's jobs from {server.name}", "cache", 0.95, jobs)


def wait_for_results(project: Project, count: int) -> None:
    wait_for("remote jobs", lambda: sum(job.ran == "remote" for job in project.jobs()) >= count, 300)


def check_faults(project: Project, server: Server) -> None:
    """Each build is held to the local one. The server's cache is full at the start."""

    def passed(what: str) -> None:
        print(f"{project.name}, {server.name}: {what}: a right build", flush=True)

    objects = {path.read_bytes() for path in project.dir.glob("*.o")}
    outputs = [
        blob for blob in server.blobs() if blob.stat().st_size < 1 << 20 and blob.read_bytes() in objects
    ]
    require(len(outputs) > 2, f"{server.name} does not keep its blobs where it did")
    outputs[0].unlink()
    outputs[1].chmod(0o644)
    outputs[1].write_bytes(bytes(outputs[1].stat().st_size))
    read_cache(project, server)
    require("wrong bytes" in project.log.read_text(), "the wrong bytes went unmentioned")
    require(sum(job.ran == "local" for job in compiles(project)) >= 2, "a lost blob was no miss")
    outputs[1].unlink()
    passed("an evicted and a damaged blob in the cache")

    with project.building("-j4", "--workers", server.url):
        wait_for_results(project, 3)
        max(server.blobs(), key=lambda blob: blob.stat().st_size).unlink()
    passed("the compiler evicted in mid-build")

    with project.building("-j4", "--workers", server.url):
        wait_for_results(project, 3)
        server.kill()
        server.start()
    passed("killed in mid-build, and started again empty")

    with project.building("-j4", "--workers", server.url, "--remote", "auto"):
        wait_for_results(project, 3)
        server.kill()
    require(f"lost worker {server.url}" in project.log.read_text(), "the lost server went unmentioned")
    passed("killed in mid-build for good")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--all", action="store_true")
    parser.add_argument("--project", action="append", choices=["lua", "zlib"])
    parser.add_argument("--server", action="append", choices=list(SERVERS))
    parser.add_argument("--faults", action="store_true", help="with the last project")
    asked = parser.parse_args()
    with scratch() as work:
        projects = [Project(name, work) for name in asked.project or ["lua", "zlib"][: 1 + asked.all]]
        for name in asked.server or list(SERVERS)[: 1 + asked.all]:
            with serving(name, work) as server:
                for project in projects:
                    check(project, server)
                if asked.all or asked.faults:
                    check_faults(projects[-1], server)


script(main)
