"""A private copy of a real project, built again and again at one path and compared with a local build."""

import hashlib
import os
import shutil
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from . import reports
from .programs import Word, environment, programs, require, run, stop
from .sources import source

Tree = dict[str, tuple[int, str]]


def snapshot(top: Path) -> Tree:
    """Each path's type and mode, with its link target or the digest of its bytes."""

    def content(path: Path) -> str:
        if path.is_symlink():
            return os.readlink(path)
        return hashlib.sha256(path.read_bytes()).hexdigest() if path.is_file() else ""

    return {str(path.relative_to(top)): (path.lstat().st_mode, content(path)) for path in top.rglob("*")}


def differences(one: Tree, other: Tree) -> list[str]:
    return sorted({path for path, _ in one.items() ^ other.items()})


class Project:
    """It must build at any path, and with no arguments."""

    def __init__(self, name: str, work: Path) -> None:
        require(not source(name).args, f"{name} needs arguments, so it cannot be used here")
        self.pristine = source(name).pristine()
        self.name = name
        self.dir = work / name
        self.env = environment(work)
        self.report = work / f"{name}.jsonl"
        self.log = work / f"{name}.log"
        self.reset()
        run("bmake", "-j2", cwd=self.dir, env=self.env)
        self.local_tree = snapshot(self.dir)

    def reset(self) -> None:
        shutil.rmtree(self.dir, ignore_errors=True)
        shutil.copytree(self.pristine, self.dir, symlinks=True)
        self.report.unlink(missing_ok=True)

    def ferry(self, *options: Word) -> list[Word]:
        """The command that builds the project with every job sent away that can travel."""
        return [programs() / "ferry", "--remote", "require", "--report", self.report, *options]

    def jobs(self) -> list[reports.Job]:
        return reports.read(self.report)

    def check_tree(self) -> None:
        differing = differences(self.local_tree, snapshot(self.dir))
        require(not differing, f"{self.name} differs from a local build in {', '.join(differing[:10])}")

    @contextmanager
    def building(self, *options: Word, launcher: Sequence[Word] = ()) -> Iterator[subprocess.Popen[bytes]]:
        """Build afresh on workers while the block runs, then hold the outcome to the local build's."""
        self.reset()
        with self.log.open("wb") as log:
            build = subprocess.Popen(
                [*launcher, *self.ferry(*options)],
                cwd=self.dir,
                env=self.env,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        try:
            yield build
            status = build.wait(600)
        finally:
            stop(build)
        require(status == 0, f"ferry ended with {status}:\n{self.log.read_text(errors='replace')[-3000:]}")
        self.check_tree()

    def build(self, *options: Word) -> list[reports.Job]:
        """Build afresh, check the tree, and give the compiles, all of which ran on workers."""
        with self.building(*options):
            pass
        return reports.remote_compiles(self.jobs())
