"""Real worker processes on loopback."""

import os
import re
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path
from typing import Self

from .programs import Word, environment, programs, require, run, stop, wait_for

NOBODY = 65534


def new_authority(work: Path) -> Path:
    """A directory with the identities `worker` and `client`."""
    run(programs() / "ferryctl", "init", work / "tls")
    return work / "tls"


class Worker:
    """A worker with a store of its own, which a restart keeps, as it does the port."""

    def __init__(self, authority: Path, *options: Word, user: int | None = None) -> None:
        self.home = Path(tempfile.mkdtemp(prefix="worker-", dir=authority.parent))
        self.options, self.user = options, user
        self.program = programs() / "ferry-worker"
        self.address = "127.0.0.1:0"
        shutil.copytree(authority / "worker", self.home / "tls")
        if user is not None:
            # The checkout may be closed to that user.
            self.program = Path(shutil.copy(self.program, self.home))
            for path in [self.home, *self.home.rglob("*")]:
                os.chown(path, user, user)
        self.start()

    def start(self) -> None:
        places = [
            "--listen",
            self.address,
            "--tls",
            str(self.home / "tls"),
            "--store",
            str(self.home / "store"),
        ]
        with (self.home / "log").open("wb") as log:
            self.process = subprocess.Popen(
                [self.program, *places, *self.options],
                cwd=self.home,
                env=environment(self.home),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                user=self.user,
                group=self.user,
                extra_groups=None if self.user is None else [],
            )
        self.address = wait_for("a worker to listen", self._listening)

    def _listening(self) -> str | None:
        require(self.process.poll() is None, f"the worker ended at once:\n{self.log()}")
        found = re.search(r"listening on ([\d.]+:\d+)\D", self.log())
        return found[1] if found else None

    def log(self) -> str:
        return (self.home / "log").read_text(errors="replace")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.process.send_signal(signal.SIGCONT)
        stop(self.process)
        shutil.rmtree(self.home, ignore_errors=True)
