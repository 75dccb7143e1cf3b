"""How a Result reads in a terminal and in a notebook."""

import html
import math
import textwrap

from ebm_torch.results.findings import Findings
from ebm_torch.results.text import one_line

INPUTS_SHOWN = 5
WIDTH = 88


def event_label(result: Findings, threshold: str | None = None) -> str:
    """For example, P(R <= 0.5 | data)."""
    given = " | data" if result.has_data else ""
    return f"P(R {result.event} {threshold or format(result.threshold, '.15g')}{given})"


def headline(result: Findings) -> str:
    verdict = "" if result.reliable else "  (NOT RELIABLE)"
    return f"{event_label(result)} = {_probability(result.probability)}{verdict}"


def interval_text(interval: tuple[float, float]) -> str:
    return " to ".join(map(_probability, interval))


def how_run(result: Findings) -> str:
    route = f", {result.route} route" if result.route else ""
    return f"method {result.method}{route}, seed {result.seed}"


def as_text(result: Findings) -> str:
    lines = [headline(result), *(f"  {label:18} {value}" for label, value in _rows(result))]
    for warning in result.warnings:
        lines += textwrap.wrap(
            one_line(warning), WIDTH, initial_indent="  warning: ", subsequent_indent=" " * 4
        )
    return "\n".join(lines)


def as_html(result: Findings) -> str:
    left = 'style="text-align: left"'
    rows = "".join(
        f"<tr><th {left}>{label}</th><td {left}>{html.escape(value)}</td></tr>"
        for label, value in [*_rows(result), *(("warning", text) for text in result.warnings)]
    )
    # The classes stop a notebook from typesetting what lies between two dollar signs in names.
    return (
        '<div class="tex2jax_ignore mathjax_ignore">'
        f"<strong>{html.escape(headline(result))}</strong><table>{rows}</table></div>"
    )


def _probability(value: float) -> str:
    if value in (0, 1):
        return f"{value:.0f}"
    return f"{value:.3e}" if value < 0.01 else f"{value:#.4g}"


def _rows(result: Findings) -> list[tuple[str, str]]:
    no_interval = "none: this method has no error bar"
    rows = [("95 % interval", interval_text(result.interval) if result.interval else no_interval)]
    if result.cov is not None and math.isfinite(result.cov):
        rows.append(("COV", f"{100 * result.cov:.3g} %"))
    if math.isfinite(result.reliability_index):
        rows.append(("reliability index", f"{result.reliability_index:.3f}"))
    if result.log_evidence is not None:
        rows.append(("log evidence", f"{result.log_evidence:.3f}"))
    rows.append(("model calls", f"{result.calls:,} ({how_run(result)})"))
    if (check := result.emulator_check) is not None:
        error = f"RMS error {check.error:.3g} in R at {len(check.actual):,} calls not fitted to"
        rows.append(("emulator", one_line(check.kind) + f", {error}" * math.isfinite(check.error)))
    if result.failed_calls:
        failed = f"{result.failed_calls:,}, counted as {result.on_failure}"
        if result.failed_probability is not None:
            failed += f"; they carry probability {_probability(result.failed_probability)}"
        rows.append(("failed calls", failed))
    if result.first_failure:
        rows.append(("first failure", one_line(result.first_failure)[:200]))
    if len(result.importance) > 1 and any(result.importance.values()):
        rows.append(("driven by", _main_inputs(result.importance)))
    return rows


def _main_inputs(importance: dict[str, float]) -> str:
    ranked = sorted(importance.items(), key=lambda item: -item[1])
    shown = [(name, share) for name, share in ranked[:INPUTS_SHOWN] if share > 0.005]
    if not shown:
        return f"no single input: each of {len(ranked):,} has under 1 %"
    parts = [f"{one_line(name)} {100 * share:.0f} %" for name, share in shown]
    rest = 1 - sum(share for _, share in shown)
    if rest > 0.005:
        parts.append(f"the others {100 * rest:.0f} %")
    return ", ".join(parts)
