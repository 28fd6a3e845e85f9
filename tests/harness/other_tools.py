"""Real projects of GNU make and of CMake with ninja, built alone and through `ferryctl run` at one path."""

import fnmatch
import shutil
from collections.abc import Sequence
from pathlib import Path

from . import reports
from .programs import Word, environment, programs, require, run
from .projects import Tree, differences, snapshot
from .sources import source


class Foreign:
    """`source` names an entry of projects.toml."""

    source: str
    # Files that record the launcher, the time or a temporary name.
    ignored: Sequence[str] = ()

    def __init__(self, work: Path, optimised: bool) -> None:
        self.optimised = optimised
        self.dir = work / self.source
        self.pristine = source(self.source).pristine()
        self.report = work / f"{self.source}.jsonl"
        self.env = environment(work) | {"SOURCE_DATE_EPOCH": "1000000000"}
        self.reset()
        run(*self.tool(), "-j2", cwd=self.dir, env=self.env)
        self.local_tree = self.tree()

    def tool(self) -> list[Word]:
        raise NotImplementedError

    def reset(self, launcher: Sequence[Word] = ()) -> None:
        """Start from clean sources. A tool that needs a launcher is given this one."""
        shutil.rmtree(self.dir, ignore_errors=True)
        shutil.copytree(self.pristine, self.dir, symlinks=True)

    def tree(self) -> Tree:
        found = snapshot(self.dir).items()
        return {path: it for path, it in found if not any(fnmatch.fnmatch(path, p) for p in self.ignored)}

    def reset_for_ferry(self, *options: Word) -> list[Word]:
        """Give the command that builds the clean sources through the pool."""
        self.reset([programs() / "ferryctl", "exec", "--"])
        return [programs() / "ferryctl", "run", "--report", self.report, *options, "--", *self.tool()]

    def objects(self) -> list[str]:
        return [path for path in self.local_tree if path.endswith(".o")]

    def check(self, ran: str) -> list[reports.Job]:
        """The tree must be the local build's, and each object's job must have come from where `ran` says."""
        differing = differences(self.local_tree, self.tree())
        require(not differing, f"{self.source} differs from a local build in {', '.join(differing[:10])}")
        jobs = reports.read(self.report)
        compiles = [job for job in jobs if job.target.endswith(".o")]
        require(len(compiles) >= len(self.objects()) > 0, f"only {len(compiles)} compiles are in the report")
        others = [f"{job.target} ({job.ran}: {job.reason})" for job in compiles if job.ran != ran]
        require(not others, f"{len(others)} compiles are not `{ran}`: {', '.join(others[:5])}")
        return jobs


class Redis(Foreign):
    """Its makefiles recurse, run the compiler in $(shell), and write their own variables to a file."""

    source = "redis"

    def tool(self) -> list[Word]:
        return ["/usr/bin/make", "MALLOC=libc", *([] if self.optimised else ["OPTIMIZATION=-O0", "DEBUG="])]


class Leveldb(Foreign):
    source = "leveldb-ninja"
    ignored = ("out/CMakeCache.txt", "out/*.ninja", "out/.ninja_*", "out/CMakeFiles/*.log", "out/*.yaml")

    def tool(self) -> list[Word]:
        return ["/usr/bin/cmake", "--build", "out"]

    def reset(self, launcher: Sequence[Word] = ()) -> None:
        super().reset()
        words = ";".join(map(str, launcher))
        settings = {
            "CMAKE_BUILD_TYPE": "Release" if self.optimised else "",
            "CMAKE_CXX_COMPILER_LAUNCHER": words,
            "CMAKE_CXX_LINKER_LAUNCHER": words,
            "BUILD_SHARED_LIBS": "ON",
            "LEVELDB_BUILD_TESTS": "OFF",
            "LEVELDB_BUILD_BENCHMARKS": "OFF",
        }
        defines = [f"-D{name}={value}" for name, value in settings.items()]
        run("cmake", "-B", "out", "-G", "Ninja", *defines, cwd=self.dir, env=self.env)
