"""Run GNU make's own tests. Those that fail must be exactly the ones listed as exceptions."""

import re
import subprocess

from harness import exceptions
from harness.programs import TOP, Word, programs, require, script, shared

EXCEPTIONS = TOP / "tests/gnu-exceptions.txt"
MOST_EXCEPTIONS = 20


def failed_cases(output: str) -> set[str]:
    """Each is named by its script and its place there, from 0, as in `features/vpath.3`."""
    cases = set()
    for account in re.split(r"(?m)^FAIL (?=\S+: \d+ of \d+$)", output)[1:]:
        name = account.partition(":")[0]
        numbers = re.findall(r"(?m)^--- \S+\.diff(?:\.(\d+))?$", account)
        cases |= {f"{name}.{number or 0}" for number in numbers}
    return cases


def main() -> None:
    command: list[Word] = [shared("gnu/run"), programs() / "ferry", "--show"]
    output = subprocess.run(command, stdout=subprocess.PIPE, text=True, errors="replace").stdout
    total = re.search(r"(?m)^(\d+) passed, (\d+) failed\n", output)
    if total is None:
        raise SystemExit(f"the runner gave no total:\n{output}")
    failed = failed_cases(output)
    if len(failed) != int(total[2]) or not failed <= exceptions.listed(EXCEPTIONS):
        print(output, end="")
    require(len(failed) == int(total[2]), "the runner's failures do not add up to its total")
    exceptions.require_exactly(EXCEPTIONS, failed)
    require(len(failed) <= MOST_EXCEPTIONS, f"{EXCEPTIONS.name} may list at most {MOST_EXCEPTIONS} cases")
    print(f"gnu_suite: {total[1]} cases pass, and {len(failed)} are listed exceptions")


script(main)
