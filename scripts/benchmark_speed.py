"""Measure ebm_torch's speed and memory against the limits it holds itself to.

Prints a Markdown table, and exits with 1 if a limit is missed. Run it on a quiet machine. The
checks against NAIS need the `benchmark` extra.
"""

import argparse
import os
import sys
from importlib.util import find_spec


def main(argv: list[str] | None = None) -> int:
    from benchmarking.speed import CHECKS

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checks", nargs="*", help=f"all by default: {', '.join(CHECKS)}")
    parser.add_argument(
        "--scale", type=float, default=1.0, help="shrinks budgets and repeats, for a trial run"
    )
    args = parser.parse_args(argv)
    names = args.checks or list(CHECKS)
    if unknown := [name for name in names if name not in CHECKS]:
        parser.error(f"no check is called {unknown[0]!r}; choose from {', '.join(CHECKS)}")
    if any(name.startswith("nais") for name in names) and find_spec("openturns") is None:
        parser.error("the checks against NAIS need OpenTURNS: pip install -e '.[benchmark]'")

    print("| figure | measured | limit | holds | from |\n| --- | --- | --- | --- | --- |")
    missed = False
    for name in names:
        for what, value, limit, detail in CHECKS[name](args.scale):
            missed |= not value <= limit
            verdict = "yes" if value <= limit else "**no**"
            print(f"| {what} | {value:.3g} | {limit:g} | {verdict} | {detail} |", flush=True)
    return int(missed)


if __name__ == "__main__":
    # One thread for every contender. The libraries read these when they are first imported.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", OPENTURNS_NUM_THREADS="1")
    sys.exit(main())
