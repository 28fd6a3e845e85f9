"""Run the conformance cases. Those that fail must be exactly the ones listed as exceptions."""

import re
import subprocess

from harness.programs import TOP, programs, require, script, shared

EXCEPTIONS = TOP / "tests/conformance-exceptions.txt"


def exceptions() -> set[str]:
    lines = [line.split(maxsplit=1) for line in EXCEPTIONS.read_text().splitlines()]
    entries = [words for words in lines if words and not words[0].startswith("#")]
    require(all(len(words) == 2 for words in entries), f"each case in {EXCEPTIONS} needs its reason")
    return {words[0] for words in entries}


def main() -> None:
    command = [shared("conformance/run"), programs() / "ferry"]
    output = subprocess.run([*command, "--own-notices"], stdout=subprocess.PIPE, text=True).stdout
    total = re.search(r"(?m)^(\d+) passed, (\d+) failed\n", output)
    if total is None:
        raise SystemExit(f"the runner gave no total:\n{output}")
    print(output[: total.start()], end="")
    failed, listed = set(re.findall(r"(?m)^FAIL (\S+):", output)), exceptions()
    require(len(failed) == int(total[2]), "the runner's failures do not add up to its total")
    require(failed <= listed, f"these fail and are not in {EXCEPTIONS.name}: {sorted(failed - listed)}")
    require(
        listed <= failed, f"these pass now; take them out of {EXCEPTIONS.name}: {sorted(listed - failed)}"
    )
    print(f"conformance: {total[1]} cases pass, and {len(listed)} are listed exceptions")


script(main)
