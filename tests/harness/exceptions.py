"""Lists of the outside suites' cases that ferry fails, each with its reason."""

from pathlib import Path

from .programs import require


def listed(file: Path) -> set[str]:
    lines = [line.split(maxsplit=1) for line in file.read_text().splitlines()]
    entries = [words for words in lines if words and not words[0].startswith("#")]
    require(all(len(words) == 2 for words in entries), f"each case in {file} needs its reason")
    return {words[0] for words in entries}


def require_exactly(file: Path, failed: set[str]) -> None:
    """A case that starts to pass is a failure too, so that the list stays true."""
    known = listed(file)
    require(failed <= known, f"these fail and are not in {file.name}: {sorted(failed - known)}")
    require(known <= failed, f"these pass now; take them out of {file.name}: {sorted(known - failed)}")
