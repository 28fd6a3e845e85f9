"""Run the conformance cases. Those that fail must be exactly the ones listed as exceptions."""

import re
import subprocess

from harness import exceptions
from harness.programs import TOP, programs, require, script, shared

EXCEPTIONS = TOP / "tests/conformance-exceptions.txt"


def main() -> None:
    command = [shared("conformance/run"), programs() / "ferry"]
    output = subprocess.run([*command, "--own-notices"], stdout=subprocess.PIPE, text=True).stdout
    total = re.search(r"(?m)^(\d+) passed, (\d+) failed\n", output)
    if total is None:
        raise SystemExit(f"the runner gave no total:\n{output}")
    print(output[: total.start()], end="")
    failed = set(re.findall(r"(?m)^FAIL (\S+):", output))
    require(len(failed) == int(total[2]), "the runner's failures do not add up to its total")
    exceptions.require_exactly(EXCEPTIONS, failed)
    print(f"conformance: {total[1]} cases pass, and {len(failed)} are listed exceptions")


script(main)
