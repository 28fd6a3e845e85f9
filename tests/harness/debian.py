"""Debian's packages, of any architecture, unpacked into a directory. Nothing is installed."""

import shutil
from collections.abc import Sequence
from pathlib import Path

from .programs import run, scratch

# `dpkg-deb -x` would replace the links /bin and /lib with directories.
EXTRACT = 'dpkg-deb --fsys-tarfile "$1" | tar -x --keep-directory-symlink -C "$2"'


def unpack(root: Path, packages: Sequence[str], architecture: str | None = None) -> Path:
    """Fills `root` with the packages and what they depend on, unless it has them already.

    With no `architecture` they are for this machine, and what it has installed is left out.
    """
    stamp = root.with_suffix(".unpacked")
    recipe = repr((list(packages), architecture))
    if stamp.exists() and stamp.read_text() == recipe:
        return root
    print(f"unpacking {' '.join(packages)}", flush=True)
    stamp.unlink(missing_ok=True)
    shutil.rmtree(root, ignore_errors=True)
    for name in ("bin", "lib", "sbin"):
        (root / "usr" / name).mkdir(parents=True)
        (root / name).symlink_to(f"usr/{name}")
    with scratch() as state:
        for archive in _download(state, packages, architecture):
            run("bash", "-o", "pipefail", "-c", EXTRACT, "bash", archive, root)
    stamp.write_text(recipe)
    return root


def _download(state: Path, packages: Sequence[str], architecture: str | None) -> list[Path]:
    """Uses the machine's sources, but lists of its own."""
    archives = state / "archives"
    for directory in (state / "lists", archives):
        (directory / "partial").mkdir(parents=True)
    apt = ["apt-get", "-qy", f"-oDir::State::lists={state}/lists", f"-oDir::Cache={state}"]
    apt += ["-oDebug::NoLocking=true"]
    if architecture:
        apt += [f"-oAPT::Architecture={architecture}", f"-oAPT::Architectures={architecture}"]
        apt += ["-oDir::State::status=/dev/null"]
    run(*apt, "update")
    run(*apt, "install", "--download-only", "--reinstall", "--no-install-recommends", *packages)
    return sorted(archives.glob("*.deb"))
