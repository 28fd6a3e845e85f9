"""On the machine that aarch64.py boots: the sandbox's tests and a real build, in each mode of the sandbox."""

import argparse
import os
import shutil
import subprocess
import time
from pathlib import Path

from harness import reports
from harness.programs import Failure, Word, environment, programs, require, run, scratch, script
from harness.projects import Tree, differences, snapshot
from harness.workers import NOBODY, Worker, new_authority

PACKAGES = [
    *("bash", "bison", "coreutils", "diffutils", "findutils", "gcc", "grep", "libc6-dev", "perl-base"),
    *("python3", "sed"),
]

PROJECT = "original-awk"
SOURCES = Path("/usr/src") / PROJECT
# A compile takes the emulator half a minute, so this is a part of the project. It runs bison, compiles
# and links a program, runs that, and compiles what it wrote.
ARGUMENTS = ["-j1", "CFLAGS=-O0", "proctab.o"]

# A test takes it a quarter of a minute. These lean most on the numbers of calls, on registers and on the
# kernel's structures.
TESTS = [
    "same_result::existing_files_are_removed_renamed_and_changed",
    "same_result::a_job_sees_its_inputs_owners_modes_and_times_and_its_own_identity",
    "same_result::devices_and_descriptors_work_without_proc",
    "confinement::the_workers_files_and_process_are_out_of_reach",
]
ROOTED_TESTS = ["confinement::a_job_has_its_own_root_no_privileges_and_none_of_the_workers_descriptors"]
# The guest's Landlock is an early one, which leaves more to the tracer.
LANDLOCK_TESTS = [
    "same_result::new_files_directories_and_links_keep_their_modes",
    "same_result::a_script_gets_the_arguments_and_the_name_that_the_kernel_gives",
    "landlock::a_job_has_no_capabilities_and_none_of_the_workers_descriptors",
    "landlock::a_job_can_neither_signal_nor_trace_its_worker",
    "landlock::what_a_stand_in_cannot_show_comes_home",
    "landlock::a_job_that_races_the_tracer_reaches_nothing_outside_its_slot",
]
CHECKS = {
    "namespace": ["build", *TESTS, *ROOTED_TESTS],
    "chroot": ["build", *TESTS, *ROOTED_TESTS],
    "landlock": ["build", *TESTS, *LANDLOCK_TESTS],
}


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="aarch64.py", description=__doc__)
    parser.add_argument("--mode", action="append", choices=CHECKS, help="only in this mode")
    parser.add_argument("checks", nargs="*", help="only these: `build`, or the full names of remote tests")
    return parser.parse_args()


def run_test(name: str, mode: str) -> None:
    command = [os.environ["REMOTE_TESTS"], "--exact", name]
    env = os.environ | {"TEST_SANDBOX": mode}
    done = subprocess.run(command, env=env, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    require(done.returncode == 0, done.stdout)
    require(" 1 passed" in done.stdout, "there is no such test")


def build(work: Path, *options: Word) -> Tree:
    top = work / PROJECT
    shutil.rmtree(top, ignore_errors=True)
    shutil.copytree(SOURCES, top, symlinks=True)
    run(programs() / "ferry", *ARGUMENTS, *options, cwd=top, env=environment(work))
    return snapshot(top)


def build_remotely(work: Path, authority: Path, mode: str, local: Tree) -> None:
    report = work / f"{mode}.jsonl"
    with Worker(authority, "--sandbox", mode, user=None if mode == "chroot" else NOBODY) as worker:
        pool: list[Word] = ["--workers", worker.address, "--tls", authority / "client"]
        remote = build(work, *pool, "--remote", "require", "--report", report)
    differing = differences(local, remote)
    require(not differing, f"it differs from a local build in {', '.join(differing)}")
    jobs = reports.read(report)
    reports.remote_compiles(jobs)
    at_home = [f"{job.target} ({job.reason})" for job in jobs if job.ran != "remote"]
    require(not at_home, f"these did not run on the worker: {', '.join(at_home)}")
    print(f"{mode}: the worker made {', '.join(job.target for job in jobs)}")


def main() -> None:
    arguments = parse_arguments()
    plan = {mode: arguments.checks or CHECKS[mode] for mode in arguments.mode or CHECKS}
    print(run("uname", "-srm"), end="")
    Path("/usr/bin/cc").symlink_to("gcc")  # as installing it would have
    failed = []
    with scratch() as work:
        authority = new_authority(work)
        local = build(work) if any("build" in checks for checks in plan.values()) else {}
        for mode, checks in plan.items():
            for check in checks:
                started = time.monotonic()
                try:
                    if check == "build":
                        build_remotely(work, authority, mode, local)
                    else:
                        run_test(check, mode)
                    print(f"{mode}: {check}: passed in {time.monotonic() - started:.0f} s")
                except Failure as failure:
                    print(f"{mode}: {check}: FAILED: {failure}")
                    failed.append(f"{check} ({mode})")
    require(not failed, ", ".join(failed))


if __name__ == "__main__":
    script(main)
