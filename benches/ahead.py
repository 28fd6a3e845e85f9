"""Running ahead of recursive makes: on real workers, and in simulated time."""

import json
import re
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import simulation
import workloads
from harness import reports
from harness.programs import Word, environment, programs, require, run
from harness.projects import differences, snapshot
from harness.sources import Source, install, source
from harness.workers import Worker, new_authority
from measure import Figure, Table, interleave, listed, timed
from simulation import OF_MAKES, Job

PROJECTS = ("e2fsprogs", "gsl", "linux")
# The share of its bound that a build must reach on the most slots.
LEAST_SHARE = 0.7


@contextmanager
def cluster(authority: Path, workers: int, slots: int) -> Iterator[list[Word]]:
    """Gives the options for a build on it."""
    with ExitStack() as stack:
        started = [stack.enter_context(Worker(authority, "--slots", str(slots))) for _ in range(workers)]
        addresses = ",".join(worker.address for worker in started)
        yield ["--workers", addresses, "--tls", authority / "client", "--remote", "require"]


def first_builds(work: Path, rounds: int, tree: Path, env: dict[str, str], quick: dict[str, str]) -> float:
    """The median time of builds with no history, on 64 slots. The serial one has the variables `quick`."""
    pristine, report = work / "pristine", work / "report.jsonl"
    tree.rename(pristine)

    def build(*command: Word, env: dict[str, str]) -> float:
        shutil.rmtree(tree, ignore_errors=True)
        run("cp", "-a", pristine, tree)
        return timed(command, tree, env).seconds

    build("/usr/bin/make", env=env | quick)
    serial = snapshot(tree)

    def seconds() -> float:
        shutil.rmtree(work / "state", ignore_errors=True)
        fresh = env | {"XDG_CACHE_HOME": str(work / "state")}
        taken = build(programs() / "ferry", *options, "--report", report, env=fresh)
        differing = differences(serial, snapshot(tree))
        require(not differing, f"the tree differs from the serial build's in {differing[:5]}")
        at_home = [job for job in reports.read(report) if job.ran != "remote" and job.reason not in OF_MAKES]
        require(not at_home, f"these jobs did not run on workers: {at_home[:5]}")
        return taken

    with cluster(new_authority(work), 8, 8) as options:
        seconds()  # warms the workers
        return interleave(min(rounds, 3), {"ferry": seconds})["ferry"]


def subdirs(work: Path, rounds: int) -> Iterator[Figure]:
    """24 directories in turn, on 8 workers of 8 slots"""
    workloads.generate("subdirs", 24, work / "tree")
    (work / "quick").mkdir()
    (work / "quick/sleep").symlink_to("/bin/true")
    env = environment(work)
    taken = first_builds(work, rounds, work / "tree", env, {"PATH": f"{work / 'quick'}:{env['PATH']}"})
    yield Figure("subdirs 24 on 64 slots: a first build", taken, 7, "s", "at best 3 s; in turn, at best 25 s")


def automake(work: Path, rounds: int) -> Iterator[Figure]:
    """16 automake directories with three compiles of 2 s, on 8 workers of 8 slots"""
    install(["autoconf", "automake", "libtool"], work)
    tree, env = work / "tree", environment(work)
    workloads.generate("automake", 16, tree)
    run("sh", "-ec", 'autoreconf -i; ./configure CC="$PWD/slow-cc" CFLAGS=-O0', cwd=tree, env=env)
    taken = first_builds(work, rounds, tree, env | {"COMPILE_SECONDS": "2"}, {"COMPILE_SECONDS": "0"})
    yield Figure("automake 16 on 64 slots: a first build", taken, 10, "s", "in turn, at best 34 s")


def little(work: Path, rounds: int) -> Iterator[Figure]:
    """e2fsprogs with nothing to do and after one edit, with and without running ahead"""
    project = source("e2fsprogs")
    env = environment(work) | {"PATH": project.environment()["PATH"]}

    def seconds(edits: bool, *more: Word) -> float:
        if edits:
            (project.top / project.touch).touch()
        return timed([project.make, *options, *more, *project.args], project.start, env).seconds

    with cluster(new_authority(work), 1, 8) as options, project.laid_out(programs() / "ferry"):
        seconds(False)
        seconds(False)
        for label, edits in ("An up-to-date e2fsprogs", False), ("e2fsprogs after one edit", True):
            runs = {
                "off": lambda edits=edits: seconds(edits, "--run-ahead=false"),
                "on": lambda edits=edits: seconds(edits),
            }
            times = interleave(rounds, runs)
            yield Figure(
                f"{label}: running ahead over not", times["on"] / times["off"], 1.1, "x", listed(times)
            )


def fields(message: bytes) -> Iterator[tuple[int, bytes]]:
    """Those of a protobuf message, but for its varints."""
    rest = iter(message)

    def varint(byte: int) -> int:
        return byte if byte < 128 else byte - 128 + (varint(next(rest)) << 7)

    for tag in rest:
        size = 8 if tag & 7 == 1 else varint(next(rest))
        if tag & 7:
            yield tag >> 3, bytes(next(rest) for _ in range(size))


def key_of(name: tuple[str, str]) -> bytes:
    """As the pool's `key_of`."""
    key = 0xCBF29CE484222325
    for byte in "\0".join([*name, ""]).encode():
        key = (key ^ byte) * 0x100000001B3 % 2**64
    return key.to_bytes(8, "little")


def with_reads(jobs: list[Job], state: Path) -> list[Job]:
    """ferry's history of the build says whose files each job read."""
    places: dict[bytes, list[int]] = {}
    for place, job in sorted(enumerate(jobs), key=lambda pair: pair[1].end):
        places.setdefault(key_of(job.name), []).append(place)
    jobs = list(jobs)
    for file in (state / "ferry/paths-1").iterdir():
        for _, record in fields(file.read_bytes()[32:]):
            known = dict(fields(record))
            makers = [places.get(key, []) for key in re.findall(b"(?s).{8}", known.get(3, b""))]
            for place in places.get(known[1], [])[-1:]:
                earlier = [[maker for maker in some if jobs[maker].end < jobs[place].end] for some in makers]
                jobs[place] = replace(jobs[place], reads=[some[-1] for some in earlier if some])
    return jobs


def with_makers(jobs: list[Job], project: Source) -> list[Job]:
    """Each directory's graph says which of those files are declared. kbuild's sub-makes have no
    directories of their own, so none of their sources is found."""
    jobs = list(jobs)
    with project.laid_out(programs() / "ferry"):
        for where in {job.name[0] for job in jobs if job.reads}:
            places = {
                job.name[1]: place for place, job in enumerate(jobs) if job.name[0] == where and job.reads
            }
            command: list[Word] = [project.make, "--graph=json", *places]
            asked = subprocess.run(command, cwd=where, env=project.environment(), capture_output=True)
            nodes = json.loads(asked.stdout)["nodes"] if asked.returncode == 0 else []
            for node in (node for node in nodes if node["name"] in places):
                sources = {Path(where, nodes[other]["name"]).resolve() for other in node["sources"]}
                job = jobs[places[node["name"]]]
                makers = [other for other in job.reads if Path(*jobs[other].name).resolve() in sources]
                jobs[places[node["name"]]] = replace(job, makers=makers)
    return jobs


def guess_on_idle_slots(name: str, work: Path, authority: Path) -> tuple[set[tuple[str, str]], list[Figure]]:
    """A first build on 64 slots. Gives the jobs whose guesses did not hold at their turns."""
    with cluster(authority, 8, 8) as options:
        shutil.rmtree(work / "state", ignore_errors=True)
        simulation.record(name, work, options)
    events = json.loads((work / "timeline.json").read_text())["traceEvents"]
    runs = {kind: [event for event in events if event.get("cat") == kind] for kind in ("job", "wasted")}
    jobs = reports.read(work / "report.jsonl")
    compiles = reports.remote_compiles(jobs)
    own = sum(not job.ahead for job in compiles)
    wasted = sum(event["dur"] / 1e3 for event in runs["wasted"])
    work_done = sum(event["dur"] / 1e3 for event in events if event.get("cat") == "ahead")
    work_done += sum(event["args"]["run_ms"] for event in runs["job"] if event["args"]["ran"] == "remote")
    figures = [
        Figure(
            f"{name}: compiles not from guesses",
            100 * own / len(compiles),
            10,
            "%",
            f"{own} of {len(compiles)}",
        ),
        Figure(
            f"{name}: work wasted",
            100 * wasted / (wasted + work_done),
            10,
            "%",
            f"{len(runs['wasted'])} runs",
        ),
    ]
    names = {kind: {(it["args"]["dir"], it["args"]["target"]) for it in runs[kind]} for kind in runs}
    used = {(it["args"]["dir"], it["args"]["target"]) for it in events if it.get("cat") == "ahead"}
    return names["wasted"] - used, figures


def recursive(work: Path, _rounds: int) -> Iterator[Figure | Table]:
    """e2fsprogs, gsl and Linux: what guesses give on real workers, and on 512 slots in simulated time"""
    authority, rows = new_authority(work), []
    for name in PROJECTS:
        misguessed, figures = guess_on_idle_slots(name, work, authority)
        yield from figures if name != "linux" else []
        shutil.rmtree(work / "state")
        with simulation.warm_worker(work, authority) as options:
            jobs = with_reads(simulation.record(name, work, options), work / "state")
        jobs = [replace(job, misguessed=job.name in misguessed) for job in with_makers(jobs, source(name))]
        for label, more in ("in turn", []), ("running ahead", ["--run-ahead"]):
            found = simulation.replay(jobs, *more)
            serial, bound, taken = (
                found["at_home"] + found["away"],
                found["chain_of_reads"],
                found["first"][-1],
            )
            away = sum(not job.home for job in jobs)
            cells = [f"{away:,}", f"{serial:.1f} s", *simulation.speed_ups(found), f"{serial / bound:.1f}"]
            rows.append([f"{name}, {label}", *cells])
        detail = f"simulated {taken:.3g} s; the chain takes {bound:.3g} s"
        yield Figure(
            f"{name} on 512 slots: time over its chain of reads", taken / bound, 1 / LEAST_SHARE, "x", detail
        )
    slots = [f"{slots} slots" for slots in simulation.SLOTS]
    yield Table(["Build", "Remote jobs", "Serial", *slots, "Bound of its reads"], rows)
