"""Writing figures into docs/performance.md, and drawing its chart from that table."""

import os
import platform
import re
from html import escape
from pathlib import Path

from harness.programs import TOP, Failure
from measure import Figure, Table

PAGE = TOP / "docs/performance.md"
CHART = TOP / "docs/performance.svg"
HEADER = "| Row | Figure | ferry | At most | Mark | Medians |\n| --- | --- | ---: | ---: | --- | --- |\n"


def machine() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    kernel = ".".join(platform.release().split(".")[:2])
    return (
        f"{len(os.sched_getaffinity(0))} cores of {model[1] if model else platform.machine()}, Linux {kernel}"
    )


def section(name: str) -> re.Match[str]:
    """The part of the page that `benches/run NAME` writes."""
    found = re.search(rf"(?s)<!-- benches/run {name} -->\n(.*?)<!-- end -->", PAGE.read_text())
    if found is None:
        raise Failure(f"{PAGE} has lost the comments that mark the table of benches/run {name}")
    return found


def rewrite(name: str, text: str) -> None:
    old = section(name)
    PAGE.write_text(old.string[: old.start(1)] + text + old.string[old.end(1) :])


def published() -> list[list[str]]:
    return [line[2:-2].split(" | ") for line in section("--write")[1].splitlines() if line.startswith("| `")]


def value_of(label: str) -> float:
    for _, other, value, *_ in published():
        if other == label:
            return float(value.split()[0])
    raise Failure(f"{PAGE} lacks the figure {label!r}; run its row with --write first")


def update_table(row: str, table: Table) -> None:
    rewrite(f"--write {row}", str(table))


def update(row: str, figures: list[Figure], order: list[str]) -> None:
    """Replace one row's figures, and keep the others."""
    table = [cells for cells in published() if cells[0] != f"`{row}`"]
    table += [[f"`{row}`", f.label, f.shown, f.shown_mark, f.verdict.lower(), f.detail] for f in figures]
    table.sort(key=lambda cells: order.index(cells[0].strip("`")))
    rows = "".join(f"| {' | '.join(cells)} |\n" for cells in table)
    picture = f"![Each figure as a share of its mark]({CHART.name})"
    rewrite("--write", f"On {machine()}.\n\n{picture}\n\n{HEADER}{rows}")
    CHART.write_text(chart(table))


def chart(table: list[list[str]]) -> str:
    """A bar for each figure, as a share of its mark. Bars end at twice the mark."""
    left, mark_width, pitch, top = 350, 180, 22, 34
    height = top + pitch * len(table) + 10
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="860" height="{height}" font-family="sans-serif"'
        ' font-size="12" fill="#222">',
        '<rect width="100%" height="100%" fill="#fff"/>',
        f'<text x="{left + mark_width}" y="18" text-anchor="middle">the mark (shorter is better)</text>',
        f'<path d="M{left + mark_width} 24V{height - 6}" stroke="#222" stroke-dasharray="3"/>',
    ]
    for index, (_, label, value, mark, verdict, _) in enumerate(table):
        share = float(value.split()[0]) / float(mark.split()[0])
        y, colour = top + pitch * index, "#2a7ab0" if verdict == "holds" else "#d9822b"
        width = max(1, mark_width * min(share, 2))
        note = value if verdict == "holds" else f"{value}, missed"
        parts += [
            f'<text x="{left - 8}" y="{y + 11}" text-anchor="end">{escape(label)}</text>',
            f'<rect x="{left}" y="{y}" width="{width:.0f}" height="14" fill="{colour}"/>',
            f'<text x="{left + max(width, mark_width) + 8:.0f}" y="{y + 11}">{escape(note)}</text>',
        ]
    return "\n".join([*parts, "</svg>\n"])
