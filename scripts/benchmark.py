"""Compare ebm_torch with OpenTURNS's samplers: error at equal calls, coverage and seconds.

Prints Markdown tables and draws one figure. Needs the `benchmark` extra.
"""

import argparse
import os
import sys
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path


def main(argv: list[str] | None = None) -> None:
    if find_spec("openturns") is None:
        sys.exit("The benchmark needs OpenTURNS: pip install -e '.[benchmark]'")
    from benchmarking import cases, comparison, contenders, figure, tables

    parser = argparse.ArgumentParser(description=__doc__)
    for option, names in (("--cases", list(cases.CASES)), ("--methods", list(contenders.LABELS))):
        parser.add_argument(option, nargs="+", choices=names, metavar="NAME", help=", ".join(names))
    parser.add_argument("--hard", action="store_true", help="the problems on which we do worst")
    parser.add_argument("--runs", type=int, default=30, help="for each method and problem")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--budget", type=int, help="calls a run, in place of each problem's own")
    parser.add_argument("--jobs", type=int, default=2, help="processes, of one thread each")
    parser.add_argument("--figure", type=Path, default=Path("outputs/benchmark.png"))
    args = parser.parse_args(argv)
    if min(args.runs, args.jobs) < 1 or args.first_seed < 0:
        parser.error("--runs and --jobs must be at least 1, and --first-seed at least 0")

    seeds = range(args.first_seed, args.first_seed + args.runs)
    chosen = args.cases or list(cases.HARD if args.hard else cases.STANDARD)
    methods = args.methods or list(contenders.LABELS)
    scores = comparison.compare(chosen, methods, seeds, args.budget, args.jobs)
    if not scores:
        parser.error("none of these methods applies to these problems")
    print(f"OpenTURNS {version('openturns')}, torch {version('torch')}\n")
    print(tables.report(scores, args.runs))
    figure.draw(scores, args.figure)
    print(f"\nFigure: {args.figure}")


if __name__ == "__main__":
    # One thread for every contender. The libraries read these when they are first imported.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", OPENTURNS_NUM_THREADS="1")
    main()
