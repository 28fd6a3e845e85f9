"""Reading what `ferry --report` wrote, to check where jobs ran."""

import json
from dataclasses import dataclass, fields
from pathlib import Path

from .programs import require

OBJECT_SUFFIXES = (".o", ".lo", ".os", ".po", ".pico")


@dataclass(frozen=True)
class Job:
    target: str
    ran: str
    worker: str | None
    reason: str | None
    attempts: int
    bytes_sent: int
    bytes_received: int
    ahead: bool


def read(report: Path) -> list[Job]:
    """The jobs finished so far. A line that is still being written is left out."""
    lines = report.read_text().split("\n")[:-1] if report.exists() else []
    return [Job(*(record.get(field.name) for field in fields(Job))) for record in map(json.loads, lines)]


def remote_compiles(jobs: list[Job]) -> list[Job]:
    """The compiles among `jobs`. There must be some, and all must have run on workers."""
    compiles = [job for job in jobs if job.target.endswith(OBJECT_SUFFIXES)]
    require(compiles, "the report holds no compile")
    at_home = [f"{job.target} ({job.reason})" for job in compiles if job.ran != "remote"]
    require(not at_home, f"{len(at_home)} compiles did not run on a worker: {', '.join(at_home[:5])}")
    return compiles
