"""Workers in Docker containers, from the image that deploy/build-image makes."""

import json
import secrets
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

from .programs import TOP, Word, require, run, wait_for


def unique_name() -> str:
    return f"ferry-test-{secrets.token_hex(4)}"


@contextmanager
def image() -> Iterator[str]:
    tag = f"{unique_name()}:latest"
    run(TOP / "deploy/build-image", tag)
    try:
        yield tag
    finally:
        subprocess.run(["docker", "rmi", tag], capture_output=True)


@contextmanager
def network() -> Iterator[str]:
    name = unique_name()
    run("docker", "network", "create", name)
    try:
        yield name
    finally:
        subprocess.run(["docker", "network", "rm", name], capture_output=True)


def log(name: str) -> str:
    logs = subprocess.run(["docker", "logs", name], capture_output=True, text=True, errors="replace")
    return logs.stdout + logs.stderr


def wait_until_listening(name: str) -> str:
    """Gives the container's IP address."""

    def address() -> str | None:
        (container,) = json.loads(run("docker", "inspect", name))
        require(container["State"]["Running"], f"the worker ended at once:\n{log(name)}")
        (settings,) = container["NetworkSettings"]["Networks"].values()
        return settings["IPAddress"] if "listening on" in log(name) else None

    return wait_for("a worker to listen", address)


class Container:
    def __init__(self, *arguments: Word) -> None:
        self.name = unique_name()
        run("docker", "create", "--name", self.name, *arguments)

    def log(self) -> str:
        return log(self.name)

    def wait_until_listening(self) -> str:
        return wait_until_listening(self.name)

    def wait(self) -> int:
        return int(run("docker", "wait", self.name, timeout=600))

    def __enter__(self) -> Self:
        try:
            run("docker", "start", self.name)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        subprocess.run(["docker", "rm", "--force", "--volumes", self.name], capture_output=True)
