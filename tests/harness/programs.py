"""Finding ferry's programs, and running commands that must succeed."""

import functools
import os
import shlex
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

TOP = Path(__file__).resolve().parents[2]

Word = str | Path
T = TypeVar("T")


class Failure(AssertionError):
    """A check did not hold. The message is all that the user needs."""


def require(holds: object, otherwise: str) -> None:
    if not holds:
        raise Failure(otherwise)


def run(
    *argv: Word,
    cwd: Path | None = None,
    env: Mapping[str, str] | None = None,
    stdin: str = "",
    timeout: float = 1800,
) -> str:
    """Run a command and give its standard output."""
    done = subprocess.run(
        argv, cwd=cwd, env=env, input=stdin, capture_output=True, text=True, errors="replace", timeout=timeout
    )
    said = f"{done.stdout[-3000:]}{done.stderr[-3000:]}"
    require(done.returncode == 0, f"{shlex.join(map(str, argv))} ended with {done.returncode}:\n{said}")
    return done.stdout


@functools.cache
def programs() -> Path:
    """The directory that $PROGRAMS names, or that of a fresh static build."""
    built = subprocess.run([TOP / "deploy/build-static"], stdout=subprocess.PIPE, text=True)
    require(built.returncode == 0, "cannot build ferry")
    return Path(built.stdout.strip())


def environment(work: Path) -> dict[str, str]:
    """No configuration file, variable or compiler wrapper of the user's reaches a build."""
    (work / "home").mkdir(exist_ok=True)
    return {"PATH": "/usr/bin:/bin", "LC_ALL": "C", "HOME": str(work / "home")}


def shared(name: str) -> Path:
    """What is kept outside the project. Only the stages that .ci/run names as needing it may ask."""
    path = TOP.parent / "shared" / name
    require(path.exists(), f"this needs {path}, beside the checkout")
    return path


@contextmanager
def scratch() -> Iterator[Path]:
    """A temporary directory that other users can pass through."""
    with tempfile.TemporaryDirectory(prefix="ferry-") as name:
        os.chmod(name, 0o755)
        yield Path(name).resolve()


def wait_for(what: str, look: Callable[[], T | None], seconds: float = 60) -> T:
    deadline = time.monotonic() + seconds
    while not (found := look()):
        require(time.monotonic() < deadline, f"waited {seconds} s in vain for {what}")
        time.sleep(0.01)
    return found


def stop(process: subprocess.Popen[bytes] | subprocess.Popen[str]) -> None:
    process.terminate()
    try:
        process.wait(5)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()


def script(main: Callable[[], None]) -> None:
    """Run a script, and report a failed check without a traceback."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that workers and trees are cleared away
    try:
        main()
    except (Failure, subprocess.TimeoutExpired) as failure:
        sys.exit(f"FAILED: {failure}")
    except KeyboardInterrupt:
        sys.exit(130)
