"""What each test starts with: a scratch directory, an authority, and something to build."""

import shutil
import unittest
from collections.abc import Sequence
from pathlib import Path

from harness import reports
from harness.programs import TOP, Word, environment, programs, run, scratch
from harness.workers import new_authority


def borrowed_system() -> list[str]:
    """Docker options that lend a container this machine's programs, since no image can be assumed."""
    names = ("/usr", "/bin", "/lib", "/lib64", "/etc/alternatives", "/etc/ld.so.cache")
    return [f"--volume={Path(name).resolve()}:{name}:ro" for name in names if Path(name).exists()]


class Case(unittest.TestCase):
    def setUp(self) -> None:
        self.work = self.enterContext(scratch())
        self.authority = new_authority(self.work)
        self.identity: list[Word] = ["--tls", self.authority / "client"]

    def build_example(self, *options: Word, ferry: Word | None = None, launcher: Sequence[Word] = ()) -> None:
        """Build a fresh examples/hello with every compile on a worker, and run it."""
        tree, report = self.work / "hello", self.work / "hello.jsonl"
        shutil.rmtree(tree, ignore_errors=True)
        shutil.copytree(TOP / "examples/hello", tree, ignore=shutil.ignore_patterns("*.o", "hello"))
        command = [ferry or programs() / "ferry", "--remote", "require", "--report", report, *options]
        run(*launcher, *command, cwd=tree, env=environment(self.work))
        self.assertEqual(len(reports.remote_compiles(reports.read(report))), 3)
        self.assertEqual(run(tree / "hello"), "Hello, world, from the far bank.\n")
