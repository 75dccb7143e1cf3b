"""Compare ebm_torch with other methods: error at equal calls, coverage, warnings and seconds.

Prints Markdown tables and draws one figure. --suite, --hard and --cases add up; with none of them,
the standard suite runs. benchmarks/suites.md describes the suites and the method.
"""

import argparse
import os
import sys
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path


def main(argv: list[str] | None = None) -> None:
    from benchmarking import comparison, contenders, figure, suites, tables

    parser = argparse.ArgumentParser(description=__doc__)
    named = {"--suite": suites.SUITES, "--cases": suites.BUILDERS, "--methods": contenders.LABELS}
    for option, names in named.items():
        listed = {"choices": list(names), "metavar": "NAME", "help": ", ".join(names)}
        parser.add_argument(option, nargs="+", default=[], **listed)
    parser.add_argument("--hard", action="store_true", help="the same as --suite hard")
    parser.add_argument("--runs", type=int, default=30, help="for each method and problem")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--budget", type=int, help="calls a run, in place of each problem's own")
    parser.add_argument("--jobs", type=int, default=2, help="processes, of one thread each")
    parser.add_argument("--figure", type=Path, default=Path("outputs/benchmark.png"))
    parser.add_argument("--pystra", metavar="PYTHON", help="an interpreter that has pystra[al]>=2")
    parser.add_argument("--results", type=Path, help="gets each run; those it has are not repeated")
    parser.add_argument(
        "--publish", type=Path, metavar="PAGE", help="run nothing, and put --results into this page"
    )
    args = parser.parse_args(argv)
    if min(args.runs, args.jobs) < 1 or min(args.first_seed, args.budget or 0) < 0:
        parser.error("--runs, --jobs and --budget must be at least 1, and --first-seed at least 0")

    if args.publish:
        if not (args.results and args.results.is_file() and args.publish.is_file()):
            parser.error("--publish needs a page and a --results file that both exist")
        page, shown = tables.rewrite(args.publish.read_text("utf-8"), comparison.read(args.results))
        if not shown:
            parser.error(f"{args.publish} has no <!-- suite: NAME --> ... <!-- end --> block")
        args.publish.write_text(page, "utf-8")
        if shown.get("standard"):
            figure.draw(shown["standard"], args.publish.parent / "figures" / "benchmark.png")
        return

    chosen = args.suite + ["hard"] * args.hard or ["standard"] * (not args.cases)
    rows = [row for name in chosen for row in suites.SUITES[name]]
    rows = suites.with_budgets(rows + [(name, None) for name in args.cases], args.budget)
    methods = args.methods or [m for m in contenders.LABELS if m != "kriging" or args.pystra]
    seeds = range(args.first_seed, args.first_seed + args.runs)
    tasks = comparison.plan(rows, list(dict.fromkeys(methods)), seeds)
    if not tasks:
        parser.error("none of these methods applies to these problems")
    with_openturns = any(task.method in contenders.PEERS for task in tasks)
    if with_openturns and find_spec("openturns") is None:
        sys.exit("Leave OpenTURNS out of --methods, or install it: pip install -e '.[benchmark]'")

    outcomes = comparison.complete(tasks, args.results, args.jobs, args.pystra or sys.executable)
    scores = comparison.scores_of(outcomes, rows)
    print(*(f"{name} {version(name)}" for name in ["openturns"] * with_openturns + ["torch"]))
    print(f"\nRelative RMSE at equal calls. The least in a row is bold.\n\n{tables.report(scores)}")
    if any(score.runs for score in scores):
        figure.draw(scores, args.figure)
        print(f"\nFigure: {args.figure}")


if __name__ == "__main__":
    # One thread for every contender. The libraries read these when they are first imported.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", OPENTURNS_NUM_THREADS="1")
    main()
