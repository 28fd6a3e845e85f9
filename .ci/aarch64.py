"""Cross-build ferry for aarch64, and run aarch64_guest.py with it on an emulated machine.

The arguments are that script's. Everything that this fetches and builds is kept in target/aarch64.
"""

import compileall
import json
import os
import subprocess
import sys
from pathlib import Path

from aarch64_guest import PACKAGES, PROJECT, SOURCES, parse_arguments

from harness.emulator import Emulator
from harness.programs import TOP, require, script
from harness.sources import source

TARGET = "aarch64-unknown-linux-gnu"
HOME = TOP / "target/aarch64"


def build() -> dict[str, Path]:
    """The programs and the remote tests, by name."""
    settings = {
        "CARGO_TARGET_DIR": str(HOME / "build"),
        "CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER": "aarch64-linux-gnu-gcc",
        "CARGO_INCREMENTAL": "1",
    }
    command = ["cargo", "test", "--locked", "--no-run", "--target", TARGET, "-p", "ferry-make"]
    command += ["--test", "remote", "--message-format", "json-render-diagnostics"]
    built = subprocess.run(command, cwd=TOP, env=os.environ | settings, stdout=subprocess.PIPE)
    require(built.returncode == 0, f"cannot build ferry for {TARGET}")
    messages = map(json.loads, built.stdout.splitlines())
    return {each["target"]["name"]: Path(each["executable"]) for each in messages if each.get("executable")}


def main() -> None:
    parse_arguments()  # so that a mistake costs no build
    built = build()
    emulator = Emulator(HOME, PACKAGES)
    # The guest would take many times as long over it, at each boot.
    compileall.compile_dir(emulator.root / "usr/lib/python3.11", quiet=2, stripdir=str(emulator.root))
    guest = TOP / ".ci/aarch64_guest.py"
    # The tests have the programs' paths compiled in.
    same = [*built.values(), guest, TOP / "tests/harness", TOP / "deploy/build-static"]
    files = {path: path for path in same} | {SOURCES: source(PROJECT).pristine()}
    variables = ["CI=true", f"PYTHONPATH={TOP}/tests", f"PROGRAMS={built['ferry'].parent}"]
    variables += [f"REMOTE_TESTS={built['remote']}"]
    emulator.run(["env", *variables, "python3", "-u", guest, *sys.argv[1:]], files)


script(main)
