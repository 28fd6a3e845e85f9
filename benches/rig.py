"""Finding ferry-rig, the program in benches/rig that simulates workers and time."""

import functools
import os
import subprocess
from pathlib import Path

from harness.programs import TOP, programs, require


@functools.cache
def rig() -> Path:
    """The one beside the programs that PROGRAMS names, if there is one, or else a fresh build."""
    if "PROGRAMS" in os.environ and (programs() / "ferry-rig").exists():
        return programs() / "ferry-rig"
    env = {name: value for name, value in os.environ.items() if name != "PROGRAMS"}
    command: list[str | Path] = [TOP / "deploy/build-static", "--package", "ferry-rig"]
    built = subprocess.run(command, stdout=subprocess.PIPE, text=True, env=env)
    require(built.returncode == 0, "cannot build ferry-rig")
    return Path(built.stdout.strip()) / "ferry-rig"
