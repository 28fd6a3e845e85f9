"""Build real projects again and again while workers are killed, frozen and cut off at seeded random moments.

Every build must end in time, with the tree of a local build. A seed fixes the faults and their spacing; where
in a build they land still depends on the machine.
"""

import argparse
import contextlib
import itertools
import random
import signal
import subprocess
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from harness.link import Link
from harness.programs import require, scratch, script
from harness.projects import Project
from harness.workers import Worker, new_authority

WORKERS = 3
HANG_SECONDS = 600
# Longer than a coordinator waits for a silent worker.
LONG_OUTAGE = 18


class Victim:
    """A worker behind a link. Each fault gives back what ends it."""

    def __init__(self, worker: Worker, link: Link) -> None:
        self.worker, self.link = worker, link
        self.recovery: tuple[float, Callable[[], None]] | None = None

    def kill(self) -> Callable[[], None]:
        self.worker.process.kill()
        self.worker.process.wait()
        return self.worker.start

    def freeze(self) -> Callable[[], None]:
        self.worker.process.send_signal(signal.SIGSTOP)
        return lambda: self.worker.process.send_signal(signal.SIGCONT)

    def cut(self) -> Callable[[], None]:
        self.link.up.clear()
        return self.link.up.set

    def damage(self) -> Callable[[], None]:
        """A crash that leaves some blobs with other bytes."""
        restart = self.kill()
        for blob in sorted(self.worker.home.glob("store/blobs/*/*"))[::7]:
            blob.write_bytes(blob.read_bytes()[::-1])
        return restart

    def strike(self, fault: str, seconds: float) -> None:
        status = self.worker.process.poll()
        require(status is None, f"a worker ended by itself, with {status}:\n{self.worker.log()[-3000:]}")
        self.recovery = (time.monotonic() + seconds, getattr(self, fault)())

    def recover_if_due(self) -> None:
        if self.recovery and time.monotonic() >= self.recovery[0]:
            self.recovery[1]()
            self.recovery = None


class Soak:
    def __init__(self, victims: list[Victim], seed: int) -> None:
        self.victims, self.random = victims, random.Random(seed)
        self.faults: Counter[str] = Counter()

    def torment(self, build: subprocess.Popen[bytes], total: int) -> None:
        """Strike until the build ends. One worker is always spared, so that it can."""
        deadline = time.monotonic() + HANG_SECONDS
        while True:
            with contextlib.suppress(subprocess.TimeoutExpired):
                build.wait(self.random.uniform(0.05, 1.5))
                return
            require(time.monotonic() < deadline, f"the build has not ended after {HANG_SECONDS} s")
            for victim in self.victims:
                victim.recover_if_due()
            healthy = [victim for victim in self.victims if victim.recovery is None]
            if len(healthy) > 1 and self.faults.total() < total:
                (fault,) = self.random.choices(["kill", "freeze", "cut", "damage"], [3, 3, 3, 1])
                outage = LONG_OUTAGE if self.random.random() < 0.05 else self.random.uniform(0, 2)
                self.random.choice(healthy).strike(fault, outage)
                self.faults[fault] += 1

    def run(self, projects: list[Project], authority: Path, total: int) -> None:
        addresses = ",".join(victim.link.address for victim in self.victims)
        seen: Counter[str] = Counter()
        for project in itertools.cycle(projects):
            with project.building("--workers", addresses, "--tls", authority / "client") as build:
                self.torment(build, total)
            jobs = project.jobs()
            remote, rerun = sum(job.ran == "remote" for job in jobs), sum(job.attempts > 1 for job in jobs)
            require(remote > len(jobs) / 2, f"only {remote} of {len(jobs)} jobs ran on workers")
            seen.update(builds=1, remote=remote, rerun=rerun)
            print(
                f"{self.faults.total():4} faults: {project.name} is right; {rerun} jobs were rerun",
                flush=True,
            )
            if self.faults.total() >= total:
                break
        require(seen["rerun"], "no fault hit a job, so this run shows nothing; ask for more faults")
        kinds = ", ".join(f"{count} {fault}" for fault, count in sorted(self.faults.items()))
        print(f"{total} faults ({kinds}) in {seen['builds']} builds: no difference, no hang")
        print(f"{seen['remote']} jobs ran on workers, and {seen['rerun']} needed more than one attempt")


def main() -> None:
    parser = argparse.ArgumentParser("tests/soak", description=__doc__)
    parser.add_argument("--faults", metavar="N", type=int, default=500, help="how many (default: 500)")
    parser.add_argument(
        "--seed", metavar="N", type=int, default=random.randrange(10**6), help="default: random"
    )
    parser.add_argument(
        "projects", metavar="PROJECT", nargs="*", default=["lua", "zlib"], help="default: lua zlib"
    )
    options = parser.parse_args()
    print(f"seed {options.seed}", flush=True)
    with scratch() as work, contextlib.ExitStack() as stack:
        authority, projects = new_authority(work), [Project(name, work) for name in options.projects]
        workers = [stack.enter_context(Worker(authority, "--slots", "2")) for _ in range(WORKERS)]
        victims = [Victim(worker, stack.enter_context(Link(worker.address))) for worker in workers]
        Soak(victims, options.seed).run(projects, authority, options.faults)


script(main)
