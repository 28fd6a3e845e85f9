"""Build Lua, byte for byte as a local build, on workers that have no toolchain and no privileges."""

import os
import shutil
from pathlib import Path

from harness import containers
from harness.programs import require, run, scratch, script
from harness.projects import Project
from harness.workers import NOBODY, Worker, new_authority


def in_an_empty_container(lua: Project, authority: Path) -> None:
    identity = f"--volume={authority / 'worker'}:/etc/ferry/tls:ro"
    with containers.image() as image, containers.Container(identity, image) as worker:
        compiles = lua.build("--workers", worker.wait_until_listening(), "--tls", authority / "client")
        require("chroot" in worker.log(), f"expected the chroot sandbox:\n{worker.log()}")
    print(f"FROM scratch, with Docker's default privileges: {len(compiles)} compiles, the same tree")


def as_an_ordinary_user(lua: Project, authority: Path) -> None:
    with Worker(authority, user=NOBODY if os.geteuid() == 0 else None) as worker:
        compiles = lua.build("--workers", worker.address, "--tls", authority / "client")
        require("namespace" in worker.log(), f"expected the namespace sandbox:\n{worker.log()}")
    print(f"an ordinary user, with user namespaces: {len(compiles)} compiles, the same tree")


def with_no_privileges_at_all(lua: Project, authority: Path) -> None:
    identity = authority.parent / "nobodys"
    shutil.copytree(authority / "worker", identity)
    run("chown", "-R", str(NOBODY), identity)
    options = [f"--volume={identity}:/etc/ferry/tls:ro", "--env=FERRY_WORKER_STORE=/store/own"]
    options += ["--tmpfs=/store:exec,mode=1777", "--read-only", f"--user={NOBODY}", "--cap-drop=ALL"]
    with containers.image() as image, containers.Container(*options, image) as worker:
        compiles = lua.build("--workers", worker.wait_until_listening(), "--tls", authority / "client")
        require("sandbox=landlock" in worker.log(), f"expected the landlock sandbox:\n{worker.log()}")
    print(f"FROM scratch, with no root and no capabilities: {len(compiles)} compiles, the same tree")


def main() -> None:
    with scratch() as work:
        lua, authority = Project("lua", work), new_authority(work)
        in_an_empty_container(lua, authority)
        as_an_ordinary_user(lua, authority)
        with_no_privileges_at_all(lua, authority)


script(main)
