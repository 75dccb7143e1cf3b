"""Run ebm_torch once on each of many generated problems with known answers, and print a table.

A number fixes a problem and its seed. Once problems have guided a change to the method, measure
with new numbers. To measure another release, put it first on PYTHONPATH and use another --results.
"""

import argparse
import os
import sys
from pathlib import Path

_LEGEND = """\
- Good: no warning, and within 10 % of the truth.
- Missed: no warning, and the truth is outside the 95 % interval.
- Misleading: no warning, and the truth is more than 20 % outside it.
- Lost: ended with an error."""


def main(argv: list[str] | None = None) -> None:
    import ebm_torch
    from benchmarking.fresh import families, generator, runs

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int, help="the number of the first problem")
    parser.add_argument("count", type=int, help="every 32 give each family each budget")
    parser.add_argument(
        "--only",
        nargs="+",
        choices=generator.NAMES,
        default=list(families.FAMILIES),
        metavar="FAMILY",
        help=f"{', '.join(generator.NAMES)}; the last needs OpenSeesPy and runs only if named",
    )
    methods = ["default", "subset", "monte_carlo"]
    parser.add_argument("--method", choices=methods, default="default")
    parser.add_argument("--jobs", type=int, default=2, help="processes, of one thread each")
    parser.add_argument("--results", type=Path, help="gets each run; those it has are not repeated")
    args = parser.parse_args(argv)
    if min(args.count, args.jobs) < 1 or args.first < 0:
        parser.error("count and --jobs must be at least 1, and first at least 0")

    chosen = [name for name in generator.NAMES if name in args.only]
    numbers = range(args.first, args.first + args.count)
    tasks = [runs.Task(generator.family_of(n, chosen), n, args.method) for n in numbers]
    print(f"ebm_torch from {Path(ebm_torch.__file__).parent}", file=sys.stderr)
    try:
        table = runs.report(runs.complete(tasks, args.results, args.jobs))
    except ImportError as error:
        sys.exit(str(error))
    print(f"Problems {numbers[0]} to {numbers[-1]}, method {args.method}.\n\n{table}\n\n{_LEGEND}")


if __name__ == "__main__":
    # The libraries read these when they are first imported.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    main()
