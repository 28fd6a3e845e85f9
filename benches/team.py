"""A cache that CI has filled, as a colleague finds it: another path, user and environment."""

import os
import shutil
import subprocess
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from harness import reports
from harness.programs import Word, programs, require, run
from harness.projects import differences, snapshot
from harness.sources import Source, source
from harness.workers import NOBODY
from measure import Figure

# The most misses that each may have, in percent of its compiles.
PROJECTS = {"lua": 5, "musl": 5, "leveldb": 10}
MAKE = "/usr/bin/make"


@dataclass(frozen=True)
class Person:
    name: str
    home: Path
    checkout: Path
    # None for this process's own.
    user: int | None
    run_id: str

    def run(self, *argv: Word, cwd: Path, ccache: Path | None = None) -> None:
        path = f"{self.home}/bin:{self.home}/.local/bin:/usr/local/bin:/usr/bin:/bin"
        env = {"HOME": str(self.home), "USER": self.name, "LOGNAME": self.name, "LC_ALL": "C", "PATH": path}
        env |= {"GITHUB_RUN_ID": self.run_id, "CI_JOB_ID": self.run_id}
        if ccache:
            env |= {"CCACHE_DIR": str(ccache), "CCACHE_BASEDIR": str(self.checkout), "CCACHE_UMASK": "000"}
            env["PATH"] = f"/usr/lib/ccache:{path}"
        groups: list[int] | None = None if self.user is None else []
        done = subprocess.run(
            argv,
            cwd=cwd,
            env=env,
            user=self.user,
            group=self.user,
            extra_groups=groups,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            check=False,
        )
        require(done.returncode == 0, f"{argv} failed for {self.name}:\n{done.stderr[-2000:]}")

    def build(self, project: Source, *make: Word, ccache: Path | None = None) -> None:
        """From sources that are configured anew."""
        shutil.rmtree(self.checkout, ignore_errors=True)
        self.checkout.parent.mkdir(parents=True, exist_ok=True)
        (self.home / "bin").mkdir(exist_ok=True)
        run("cp", "-a", project.pristine(), self.checkout)
        if project.directory != ".":
            shutil.rmtree(self.checkout / project.directory)
        if self.user is not None:
            run("chown", "-R", f"{self.user}:{self.user}", self.home)
        self.run("sh", "-ec", project.prepare, cwd=self.checkout, ccache=ccache)
        self.run(*make, "-j2", *project.args, cwd=self.checkout / project.directory, ccache=ccache)


def ccache_misses(project: Source, people: list[Person], cache: Path) -> str:
    cache.mkdir()
    cache.chmod(0o777)
    for person in people:
        person.run("ccache", "--zero-stats", cwd=person.home, ccache=cache)
        person.build(project, "sh", "-c", f'ccache --zero-stats; exec {MAKE} "$@"', "sh", ccache=cache)
    lines = run("ccache", "--print-stats", env={"CCACHE_DIR": str(cache), "PATH": "/usr/bin"}).splitlines()
    counts = {name: int(count) for name, count in map(str.split, lines)}
    hits = counts["direct_cache_hit"] + counts["preprocessed_cache_hit"]
    return f"{counts['cache_miss']} of {hits + counts['cache_miss']}"


def team(work: Path, _rounds: int) -> Iterator[Figure]:
    """Lua, musl and leveldb from a cache that was filled elsewhere, beside ccache with base_dir"""
    require(os.geteuid() == 0, "it takes root to build as two users")
    work.chmod(0o755)
    ferry = shutil.copy(programs() / "ferry", work)
    ci = Person("runner", work / "runner", work / "runner/checkout", None, "1001")
    colleague = Person("nobody", work / "colleague", work / "colleague/src/team/project", NOBODY, "20002")
    for name, most in PROJECTS.items():
        project, cache, report = source(name), work / f"{name}-cache", colleague.home / "report.jsonl"
        cache.mkdir()
        cache.chmod(0o777)
        ci.build(project, ferry, "--cache", cache)
        colleague.build(project, ferry)
        plain = snapshot(colleague.checkout)
        colleague.build(project, ferry, "--cache", cache, "--report", report)
        # CMake's own records of configuring name its temporary files.
        differing = [it for it in differences(plain, snapshot(colleague.checkout)) if not it.endswith(".log")]
        require(not differing, f"{name} differs from a plain build in {differing[:5]}")
        compiles = [job for job in reports.read(report) if job.target.endswith(reports.OBJECT_SUFFIXES)]
        missed = sum(job.ran != "cache" for job in compiles)
        peer = ccache_misses(project, [ci, colleague], work / f"{name}-ccache")
        detail = f"ferry misses {missed} of {len(compiles)}, ccache {peer}"
        yield Figure(
            f"{name} in a colleague's checkout: compiles that miss",
            100 * missed / len(compiles),
            most,
            "%",
            detail,
        )
