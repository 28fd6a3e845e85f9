"""Unmodified sources of real projects, fetched from Debian bookworm and configured once.

projects.toml lists them. Their pristine copies and logs are kept in $XDG_CACHE_HOME/ferry-projects/NAME.
A configured project may have its own path in its files, so each has one fixed path at which to be built.
"""

import contextlib
import fcntl
import os
import re
import shlex
import shutil
import signal
import subprocess
import time
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from .programs import Word, require, run

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").resolve() / "ferry-projects"
LIST = Path(__file__).with_name("projects.toml")
SYSTEM_PATH = "/usr/bin:/bin"
BASE_PACKAGES = ["bmake", "binutils", "bzip2", "dpkg-dev", "g++", "gcc", "libc6-dev", "make", "xz-utils"]


@dataclass(frozen=True)
class Source:
    """An entry of a list of projects."""

    name: str
    # Debian's source package.
    package: str
    # Whether to take only its upstream archive, without Debian's patches.
    upstream: bool = False
    # The packages that it needs installed.
    depends: Sequence[str] = ()
    # Shell commands that configure it, at the top of the source.
    prepare: str = ""
    # Where make and `smoke` run.
    directory: str = "."
    # For make.
    args: Sequence[str] = ()
    # Shell commands that show that the build works.
    smoke: str = ""
    # A file, from the top of the source, whose change makes something out of date.
    touch: str = ""
    # Files whose bytes may differ between two right builds.
    ignore: Sequence[str] = ()
    # The system's make that configures it, and whose build is the right one: `bmake`, or `make` for GNU's.
    reference: str = "bmake"

    def at(self, name: str) -> Path:
        return CACHE / self.name / name

    @property
    def top(self) -> Path:
        """The fixed path of the build."""
        return self.at("work/src")

    @property
    def start(self) -> Path:
        return self.top / self.directory

    @property
    def make(self) -> Path:
        """Runs the make that `laid_out` was given."""
        return self.at("work/bin/make")

    @property
    def reference_make(self) -> Path:
        return Path("/usr/bin") / self.reference

    def environment(self) -> dict[str, str]:
        """The same for every make, with an empty home directory."""
        return {
            "PATH": f"{self.make.parent}:{SYSTEM_PATH}",
            "HOME": str(self.at("work/home")),
            "TZ": "UTC",
            "LC_ALL": "C",
            "SOURCE_DATE_EPOCH": "1700000000",
        }

    def pristine(self) -> Path:
        """The configured sources, which are fetched unless they are up to date."""
        recipe = repr((self.package, self.upstream, list(self.depends), self.prepare, str(CACHE)))
        stamp = self.at("prepared")
        with locked(stamp.with_name("preparing")):
            install([*BASE_PACKAGES, *self.depends], stamp.parent)
            if not stamp.exists() or stamp.read_text() != recipe:
                stamp.unlink(missing_ok=True)
                self._fetch()
                stamp.write_text(recipe)
        return self.at("pristine")

    @contextlib.contextmanager
    def laid_out(self, *make: Word) -> Iterator[None]:
        """Holds clean sources at the fixed path, where every usual name of a make leads to `make`."""
        pristine = self.pristine()
        with locked(self.at("lock")):
            self._lay_out(pristine, make)
            yield

    def step(self, label: str, argv: Sequence[Word], cwd: Path) -> None:
        """Runs one step of a build at the fixed path. Only ferry's and Rust's variables pass through."""
        passed = {name: value for name, value in os.environ.items() if name.startswith(("FERRY_", "RUST_"))}
        logged(argv, cwd, self.at(f"{label}.log"), passed | self.environment())

    def _lay_out(self, sources: Path, make: Sequence[Word]) -> None:
        shutil.rmtree(self.at("work"), ignore_errors=True)
        self.at("work/home").mkdir(parents=True)
        self.make.parent.mkdir()
        run("cp", "-a", sources, self.top)
        for name in ("make", "gmake", "bmake"):
            shim = self.make.with_name(name)
            # The count stops a make that keeps starting itself.
            shim.write_text(
                "#!/bin/sh\nexport SHIM_DEPTH=$((${SHIM_DEPTH:-0} + 1))\n"
                f'[ "$SHIM_DEPTH" -lt 9 ] && exec {shlex.join(map(str, make))} "$@"\n'
            )
            shim.chmod(0o755)

    def _fetch(self) -> None:
        download = self.at("download")
        for stale in (download, self.at("pristine")):
            shutil.rmtree(stale, ignore_errors=True)
        download.mkdir()
        only = ["--tar-only"] if self.upstream else []
        apt(["source", "-d", "--only-source", *only, f"{self.package}/bookworm"], download)
        untar = "mkdir src; tar -xof *.orig.tar.*[z2] -C src --strip-components=1"
        unpack = untar if self.upstream else "dpkg-source -x *.dsc src"
        logged(["sh", "-ec", unpack], download, self.at("unpack.log"), {"PATH": SYSTEM_PATH})
        with locked(self.at("lock")):
            self._lay_out(download / "src", [self.reference_make])
            self.step("prepare", ["sh", "-ec", self.prepare], self.top)
            self.top.rename(self.at("pristine"))
        shutil.rmtree(download)
        time.sleep(1)  # bmake compares whole seconds, so no build may start in this one.


def sources(listed: Path = LIST) -> dict[str, Source]:
    return {name: Source(name, **entry) for name, entry in tomllib.loads(listed.read_text()).items()}


def source(name: str) -> Source:
    known = sources()
    require(name in known, f"there is no project {name!r}; choose from: {' '.join(known)}")
    return known[name]


@contextlib.contextmanager
def locked(file: Path) -> Iterator[None]:
    file.parent.mkdir(parents=True, exist_ok=True)
    with file.open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def logged(argv: Sequence[Word], cwd: Path, log: Path, env: Mapping[str, str]) -> None:
    """Runs a command that must succeed, in a process group of its own, with its output in `log`."""
    with log.open("w") as out:
        child = subprocess.Popen(
            argv,
            cwd=cwd,
            env=env,
            stdin=subprocess.DEVNULL,
            stdout=out,
            stderr=out,
            start_new_session=True,
            umask=0o022,
        )
    try:
        status = child.wait(1200)
    finally:
        if child.poll() is None:
            os.killpg(child.pid, signal.SIGKILL)
            child.wait()
    said = log.read_text(errors="replace")[-3000:]
    require(status == 0, f"{log.stem} ended with {status}; see {log}:\n{said}")


def install(packages: Sequence[str], cwd: Path) -> None:
    present = run("dpkg-query", "-Wf", "${Package}=${db:Status-Status} ").split()
    if missing := [package for package in packages if f"{package}=installed" not in present]:
        apt(["install", "--no-install-recommends", *missing], cwd)


def apt(arguments: Sequence[str], cwd: Path) -> None:
    """Runs apt-get on a private copy of the machine's sources, in which deb-src is turned on."""
    state = CACHE / "_apt"
    env = os.environ | {"DEBIAN_FRONTEND": "noninteractive"}
    command = ["apt-get", "-qy", "-oDPkg::Lock::Timeout=300", "-oDir::Etc::sourcelist=/dev/null"]
    command += [f"-oDir::Etc::sourceparts={state}/sources", f"-oDir::State::lists={state}/lists"]
    command += [f"-oDir::Cache={state}/cache"]
    stamp = state / "updated"
    with locked(state / "lock"):
        if not stamp.exists() or time.time() - stamp.stat().st_mtime > 3600:
            shutil.rmtree(state / "sources", ignore_errors=True)
            for folder in ("sources", "lists/partial", "cache/archives/partial"):
                (state / folder).mkdir(parents=True, exist_ok=True)
            config = run("apt-config", "shell", "A", "Dir::Etc::sourcelist/f", "B", "Dir::Etc::sourceparts/d")
            single, parts = (Path(word[2:]) for word in shlex.split(config))
            for file in filter(Path.is_file, [single, *parts.glob("*.list"), *parts.glob("*.sources")]):
                text = re.sub(r"(?m)^deb(\s.*)$", r"deb\1\ndeb-src\1", file.read_text())
                text = re.sub(r"(?m)^Types: *deb *$", r"\g<0> deb-src", text)
                (state / "sources" / file.name).write_text(text)
            logged([*command, "--error-on=any", "update"], state, state / "apt-update.log", env)
            stamp.touch()
        logged([*command, *arguments], cwd, cwd / f"apt-{arguments[0]}.log", env)
