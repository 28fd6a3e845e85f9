"""An aarch64 machine under qemu: one core, Debian's packages, a disk for one boot, and no network."""

import os
import shlex
import shutil
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path

from .debian import unpack
from .programs import Word, require, run, scratch, stop

BASE_PACKAGES = ["base-passwd", "busybox-static", "dash", "libc-bin", "linux-image-cloud-arm64"]
# What the kernel needs to reach its disk, in the order of loading.
MODULES = ["virtio_ring", "virtio", "virtio_mmio", "virtio_blk"]
STATUS = "the guest's command ended with "
MOST_SECONDS = 3600

FIND_DISK = f"""#!/busybox sh
for module in {" ".join(MODULES)}; do /busybox insmod /$module.ko; done
/busybox mkdir -p /dev /disk
/busybox mount -t devtmpfs none /dev
/busybox mount -t ext4 /dev/vda /disk
exec /busybox switch_root /disk /init
"""

# It does what the packages' own scripts and an init system would have done.
START = """#!/bin/sh -e
export PATH=/usr/bin:/usr/sbin HOME=/root
mkdir -p /dev /proc /root /sys /tmp /var/tmp
chmod 1777 /tmp /var/tmp
busybox mount -t proc none /proc
busybox mount -t sysfs none /sys
busybox mount -t devtmpfs none /dev
mkdir /dev/pts /dev/shm
busybox mount -t devpts none /dev/pts
busybox mount -t tmpfs none /dev/shm
ln -s /proc/self/fd /dev/fd
ln -s fd/0 /dev/stdin
ln -s fd/1 /dev/stdout
ln -s fd/2 /dev/stderr
cp /usr/share/base-passwd/passwd.master /etc/passwd
cp /usr/share/base-passwd/group.master /etc/group
busybox ip link set lo up
ldconfig
"""


class Emulator:
    def __init__(self, home: Path, packages: Sequence[str]) -> None:
        """The guest has `packages`. They are kept in `home`, as is qemu."""
        # Installing qemu would replace or remove a qemu-utils of another version.
        self.qemu = unpack(home / "qemu", ["qemu-system-arm"])
        self.root = unpack(home / "guest", [*BASE_PACKAGES, *packages], "arm64")

    def run(self, command: Sequence[Word], files: Mapping[Path, Path]) -> None:
        """Boots, runs a command that must succeed, and ends. `files` maps the guest's paths to ours."""
        with scratch() as work:
            argv = self._command(self._initramfs(work), self._disk(work, command, files))
            libraries = ":".join(map(str, self.qemu.glob("usr/lib/*-linux-gnu")))
            machine = subprocess.Popen(
                ["timeout", str(MOST_SECONDS), *argv],
                env=os.environ | {"LD_LIBRARY_PATH": libraries},
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                text=True,
                errors="replace",
            )
            status = None
            try:
                for line in machine.stdout or []:
                    print(line, end="", flush=True)
                    if line.startswith(STATUS):
                        status = line.removeprefix(STATUS).strip()
            finally:
                stop(machine)
        require(status, f"the guest crashed, or was still running after {MOST_SECONDS} s")
        require(status == "0", f"{STATUS}{status}")

    def _command(self, initramfs: Path, disk: Path) -> list[Word]:
        [kernel] = self.root.glob("boot/vmlinuz-*")
        return [
            *(self.qemu / "usr/bin/qemu-system-aarch64", "-M", "virt", "-cpu", "cortex-a72"),
            *("-m", "3G", "-nic", "none", "-nodefaults", "-display", "none", "-serial", "stdio"),
            *("-kernel", kernel, "-initrd", initramfs, "-no-reboot"),
            *("-append", "console=ttyAMA0 quiet panic=-1 mitigations=off"),
            *("-drive", f"file={disk},format=raw,if=none,id=disk,cache=unsafe"),
            *("-device", "virtio-blk-device,drive=disk"),
        ]

    def _initramfs(self, work: Path) -> Path:
        files = work / "first"
        files.mkdir()
        shutil.copy(self.root / "bin/busybox", files)
        for module in MODULES:
            [found] = self.root.glob(f"lib/modules/*/kernel/drivers/*/{module}.ko")
            shutil.copy(found, files)
        _write_script(files / "init", FIND_DISK)
        archive = work / "initramfs"
        run("cpio", "-o", "-H", "newc", "-O", archive, cwd=files, stdin="\n".join(os.listdir(files)))
        return archive

    def _disk(self, work: Path, command: Sequence[Word], files: Mapping[Path, Path]) -> Path:
        root = work / "root"
        run("cp", "-a", self.root, root)
        for there, here in files.items():
            copy = root / there.relative_to("/")
            copy.parent.mkdir(parents=True, exist_ok=True)
            run("cp", "-aT", here, copy)
        # Through the pipe, the command meets no terminal, as in any other CI.
        last = f'set +e; {{ {shlex.join(map(str, command))}; echo "{STATUS}$?"; }} </dev/null 2>&1 | cat'
        _write_script(root / "init", f"{START}{last}\nbusybox poweroff -f\n")
        disk = work / "disk"
        run("/sbin/mke2fs", "-q", "-t", "ext4", "-O", "^has_journal", "-d", root, disk, "8G")
        return disk


def _write_script(path: Path, text: str) -> None:
    path.write_text(text)
    path.chmod(0o755)
