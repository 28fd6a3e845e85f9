"""Run ferry beside its peers, and print each figure against its mark.

It measures a fresh static build, or the programs in the directory that PROGRAMS names.
"""

import argparse
from collections.abc import Callable, Iterable
from pathlib import Path

import ahead
import cache
import crowd
import gnu_dialect
import lending
import local
import publish
import remote
import short_jobs
import simulation
import team
from harness.programs import programs, scratch, script
from measure import Figure, Table

ROWS: dict[str, Callable[[Path, int], Iterable[Figure | Table]]] = {
    row.__name__: row
    for row in (
        *(local.noop, local.suffix, local.expand, local.spawn, local.empty, local.scale),
        *(gnu_dialect.gnu_noop, gnu_dialect.gnu_scale, gnu_dialect.linux),
        *(remote.warm, remote.landlock, remote.cold, remote.far, remote.cpu, remote.sleep),
        *(crowd.crowd, remote.edit),
        *(cache.hits, cache.fill),
        *(short_jobs.short, short_jobs.short_fill, short_jobs.short_hits, short_jobs.kernel),
        *(lending.gnu, lending.ninja, lending.client),
        *(ahead.subdirs, ahead.automake, ahead.little, ahead.recursive),
        team.team,
        simulation.simulate,
    )
}


def main() -> None:
    rows = "\n".join(f"  {name:12}{row.__doc__}" for name, row in ROWS.items())
    parser = argparse.ArgumentParser(
        "benches/run",
        description=__doc__,
        epilog=f"rows:\n{rows}",
        formatter_class=argparse.RawTextHelpFormatter,
    )
    parser.add_argument("rows", metavar="ROW", nargs="*", help="the rows to run (default: all)")
    parser.add_argument(
        "--rounds", metavar="N", type=int, default=5, help="runs of each program (default: 5)"
    )
    parser.add_argument("--write", action="store_true", help="put the figures and the chart into docs/")
    options = parser.parse_args()
    if unknown := [name for name in options.rows if name not in ROWS]:
        parser.error(f"there is no row {unknown[0]!r}; choose from {', '.join(ROWS)}")
    if options.rounds < 1:
        parser.error("--rounds must be at least 1")

    print(f"{programs()} on {publish.machine()}; medians of {options.rounds} rounds", flush=True)
    for name in options.rows or ROWS:
        with scratch() as work:
            results = list(ROWS[name](work, options.rounds))
        figures = [result for result in results if isinstance(result, Figure)]
        for table in (result for result in results if isinstance(result, Table)):
            print(f"{name}\n{table}", flush=True)
            if options.write:
                publish.update_table(name, table)
        for figure in figures:
            print(f"{name:12}{figure.verdict:8}{figure.label}: {figure.shown} (at most {figure.shown_mark})")
            print(f"{'':20}{figure.detail}", flush=True)
        if options.write and figures:
            publish.update(name, figures, list(ROWS))


script(main)
