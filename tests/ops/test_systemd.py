"""The unit, under a real systemd in a container that borrows this machine's /usr."""

import re
import subprocess
import unittest

from harness import containers
from harness.programs import TOP, programs, run, scratch, wait_for

from .case import Case, borrowed_system

UNIT = TOP / "deploy/systemd/ferry-worker.service"
# systemd may change only the cgroups of the container's own namespace.
BOOT = """
umount -l /sys/fs/cgroup && mount -t tmpfs tmpfs /sys/fs/cgroup && mount -t cgroup2 cgroup2 /sys/fs/cgroup
echo 'root:x:0:0::/:/bin/sh' >/etc/passwd && echo 'root:x:0:' >/etc/group
exec env container=docker SYSTEMD_UNIT_PATH=/units /lib/systemd/systemd --unit=ferry-worker.service
"""


def unit_for(program: str) -> str:
    text, changes = re.subn(
        r"(?m)^ExecStart=/usr/bin/ferry-worker$", f"ExecStart={program}", UNIT.read_text()
    )
    assert changes == 1
    return text


class Unit(unittest.TestCase):
    def test_it_verifies_and_is_hardened(self) -> None:
        with scratch() as work:
            (work / UNIT.name).write_text(unit_for(str(programs() / "ferry-worker")))
            verify = ["systemd-analyze", "verify", "--man=no", "--recursive-errors=no", str(work / UNIT.name)]
            verified = subprocess.run(verify, capture_output=True, text=True)
        self.assertEqual((verified.returncode, verified.stderr), (0, ""))
        run("systemd-analyze", "security", "--offline=yes", "--threshold=45", UNIT)


class Running(Case):
    def test_the_sandbox_works_under_the_unit(self) -> None:
        units = self.work / "units"
        units.mkdir()
        logged = "[Service]\nStandardOutput=file:/units/log\n"
        (units / UNIT.name).write_text(unit_for("/ferry/ferry-worker") + logged)
        for name in ("sysinit", "basic"):
            (units / f"{name}.target").write_text("[Unit]\nDefaultDependencies=no\n")
        (units / "log").touch()
        mounts = [
            f"{programs()}:/ferry:ro",
            f"{units}:/units",
            f"{self.authority}/worker:/etc/ferry/tls:ro",
            "/var",
        ]
        settings = [
            "--cap-add=SYS_ADMIN",
            "--cgroupns=private",
            "--tmpfs=/run",
            "--tmpfs=/tmp",
            "--entrypoint=/bin/sh",
        ]
        options = [*borrowed_system(), *(f"--volume={mount}" for mount in mounts), *settings]
        with containers.image() as image, containers.Container(*options, image, "-ec", BOOT) as machine:
            wait_for("the worker to listen", lambda: "listening on" in (units / "log").read_text())
            address = run(
                "docker", "inspect", "--format={{.NetworkSettings.IPAddress}}", machine.name
            ).strip()
            self.build_example("--workers", address, *self.identity)
            systemctl = ["docker", "exec", machine.name, "systemctl"]
            run(*systemctl, "stop", UNIT.name)
            self.assertEqual(run(*systemctl, "show", "--value", "--property=Result", UNIT.name), "success\n")
