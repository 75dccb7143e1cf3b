"""Run the paper's experiments again, and write its tables and figures."""

from __future__ import annotations

import argparse
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from reproduction import figures, tables
from reproduction.plan import BATCHES, GROUPS
from reproduction.runs import Records, Store, compute

TABLES_BEGIN, TABLES_END = "<!-- tables -->\n", "<!-- end of tables -->\n"


def main(arguments: Sequence[str] | None = None) -> None:
    options = _parse(arguments)
    records = _gather(Store(options.output, options.runs), options.only, options.redo)
    text = tables.all_tables(records)
    print(text)
    (options.output / "tables.md").write_text(text, encoding="utf-8")
    if options.page:
        _replace_tables(options.page, text)
    studied = [setting for batch in BATCHES if batch.group == "paper" for setting in batch.settings]
    if all(setting in records for setting in studied):
        figures.draw_all(
            records, (options.page.parent if options.page else options.output) / "figures"
        )


def _parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--output", type=Path, default=Path("outputs/reproduction"), help="keeps finished runs")
    add("--runs", type=int, default=50, help="runs for each row (default: 50)")
    add("--only", nargs="+", choices=GROUPS, default=GROUPS, help="compute no other rows")
    add("--redo", nargs="+", choices=GROUPS, default=(), help="compute these rows even if kept")
    add("--page", type=Path, help="a Markdown page whose tables and figures are to be replaced")
    options = parser.parse_args(arguments)
    if options.runs < 2:
        parser.error("--runs must be at least 2")
    try:
        if options.page:
            _around_tables(options.page)
        options.output.mkdir(parents=True, exist_ok=True)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    return options


def _gather(store: Store, only: Sequence[str], redo: Sequence[str]) -> Records:
    records: Records = {}
    for batch in BATCHES:
        found = None if batch.group in redo else store.read(batch)
        if found is None and batch.group in (*only, *redo):
            print(f"{batch.name} ... ", end="", file=sys.stderr, flush=True)
            start = time.process_time()
            found = compute(batch, store.runs)
            store.write(batch, found)
            print(f"{time.process_time() - start:.0f} s", file=sys.stderr)
        records |= found or {}
    return records


def _around_tables(page: Path) -> tuple[str, str]:
    before, _, rest = page.read_text(encoding="utf-8").partition(TABLES_BEGIN)
    _, found, after = rest.partition(TABLES_END)
    if not found:
        raise ValueError(f"{page} lacks the lines {TABLES_BEGIN.strip()} and {TABLES_END.strip()}")
    return before, after


def _replace_tables(page: Path, text: str) -> None:
    before, after = _around_tables(page)
    page.write_text(f"{before}{TABLES_BEGIN}\n{text}\n{TABLES_END}{after}", encoding="utf-8")
