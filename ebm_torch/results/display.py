"""How a Result reads in a terminal and in a notebook."""

import html
import math
import textwrap

import numpy as np

from ebm_torch.results.findings import Findings
from ebm_torch.results.names import columns_of
from ebm_torch.results.text import one_line

INPUTS_SHOWN = MARGINS_SHOWN = 5
CONDITIONS_SHOWN = 4
POINTS_SHOWN, POINT_INPUTS = 4, 3
WIDTH = 88


def event_text(result: Findings) -> str:
    """For example, margin <= 0 or sag <= -5 mm."""
    asked = result.statement
    rule, count = asked.system, max(len(asked.names), len(asked.thresholds))

    def condition(name: str, threshold: float) -> str:
        return one_line(f"{name} {result.event} {threshold:.15g} {asked.unit(name)}".rstrip())

    if count == 1:
        return condition(asked.names[0], result.threshold)
    if count > CONDITIONS_SHOWN:
        how_many = {"any": "any", "all": "all"}.get(str(rule), f"at least {rule}")
        how_many = "a cut set" if isinstance(rule, list) else how_many
        limit = "their thresholds" if asked.thresholds else f"{result.threshold:.15g}"
        return f"{how_many} of {count:,} margins {result.event} {limit}"
    thresholds = asked.thresholds or [result.threshold] * count
    parts = [condition(asked.margin(j), threshold) for j, threshold in enumerate(thresholds)]
    if isinstance(rule, list):
        return " or ".join(f"({' and '.join(parts[j] for j in cut_set)})" for cut_set in rule)
    if isinstance(rule, int):
        return f"at least {rule} of {', '.join(parts)}"
    return (" or " if rule == "any" else " and ").join(parts)


def event_label(result: Findings) -> str:
    """For example, P(sag <= 0.5 mm | data)."""
    return f"P({event_text(result)}{' | data' * result.has_data})"


def quantity_label(result: Findings) -> str:
    """For an axis."""
    return _labelled(result.statement.quantity, result.statement.quantity_unit)


def input_label(result: Findings, name: str) -> str:
    return _labelled(name, result.statement.unit(name))


def _labelled(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def with_unit(result: Findings, name: str, value: float) -> str:
    """An input's value."""
    return one_line(f"{value:.4g} {result.statement.unit(name)}".rstrip())


def headline(result: Findings) -> str:
    verdict = "" if result.reliable else "  (NOT RELIABLE)"
    return f"{event_label(result)} = {probability_text(result.probability)}{verdict}"


def interval_text(interval: tuple[float, float]) -> str:
    return " to ".join(map(probability_text, interval))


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


def whole_importance(result: Findings) -> dict[str, float]:
    """The importance, with each field as one input."""
    shares = dict(result.importance)
    names = list(shares if result.failure_samples is None else result.failure_samples.names)
    for field in result.fields if shares else ():
        shares[field] = sum(shares.pop(names[i], 0.0) for i in columns_of(names, field))
    return shares


def probability_text(value: float) -> str:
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
    if result.gradient_calls:
        rows.append(("with gradients", f"{result.gradient_calls:,} of those calls"))
    if "directions" in result.details:
        rows.append(("directions", f"{result.details['directions']}, in which the run worked"))
    if (check := result.emulator_check) is not None:
        error = f"RMS error {check.error:.3g} in {one_line(result.statement.quantity)}"
        error += f" at {len(check.actual):,} calls not fitted to"
        rows.append(("emulator", one_line(check.kind) + f", {error}" * math.isfinite(check.error)))
    if result.failed_calls:
        failed = f"{result.failed_calls:,}, counted as {result.on_failure}"
        if result.failed_probability is None:
            failed += "; their probability is unknown"
        else:
            failed += f"; they carry probability {probability_text(result.failed_probability)}"
            if result.on_failure == "event" and result.probability > 0:
                failed += (
                    f", {100 * result.failed_probability / result.probability:.0f} % of the total"
                )
        rows.append(("failed calls", failed))
    if result.first_failure:
        rows.append(("first failure", one_line(result.first_failure)[:200]))
    for name, field in result.fields.items():
        left_out = f", without up to {100 * field.left_out:.1g} % of a cell's variance"
        size = f"{one_line(name)}: {len(field.points):,} cells from {field.modes:,} modes"
        rows.append(("field", size + left_out * (field.left_out > 0)))
    if len(shares := whole_importance(result)) > 1 and any(shares.values()):
        rows.append(("driven by", _main_inputs(shares)))
    if result.margin_shares is not None:
        rows.append(("margins met", _main_margins(result, result.margin_shares)))
    rows += _design_point_rows(result)
    if (fit := result.predictions) is not None:
        rows.append(("best fit", f"chi-squared {fit.misfit:,.1f} for n = {len(fit.observed):,}"))
    if "sorm_probability" in result.details:
        rows.append(("second order", probability_text(float(result.details["sorm_probability"]))))
    if "what_if" in result.details:
        rows.append(("reweighted for", one_line(str(result.details["what_if"]))[:200]))
    return rows


def _main_margins(result: Findings, shares: np.ndarray) -> str:
    ranked = [j for j in np.argsort(-shares, kind="stable") if shares[j] > 0]
    name = result.statement.margin
    parts = [f"{one_line(name(j))} {100 * shares[j]:.3g} %" for j in ranked[:MARGINS_SHOWN]]
    if len(ranked) > MARGINS_SHOWN:
        parts.append(f"{len(ranked) - MARGINS_SHOWN:,} more")
    return ", ".join(parts) or "none, as only failed calls lie in the event"


def _design_point_rows(result: Findings) -> list[tuple[str, str]]:
    """The likeliest points, by the inputs that matter most."""
    points = [point for point in result._design_points or [] if point.located]
    names = sorted(result.importance, key=lambda name: -result.importance[name])[:POINT_INPUTS]
    rows: list[tuple[str, str]] = []
    for point in points[:POINTS_SHOWN]:
        shown = ((name, x) for name, x in point.x.items() if name in names)
        values = [f"{one_line(name)} {with_unit(result, name, x)}" for name, x in shown]
        values += ["..."] * (len(names) < len(result.importance))
        facts = f"index {point.reliability_index:.2f}, {100 * point.share:.0f} %"
        rows.append(
            (
                "" if rows else "design point" + "s" * (len(points) > 1),
                f"{', '.join(values)} ({facts})",
            )
        )
    if len(points) > POINTS_SHOWN:
        rows.append(("", f"and {len(points) - POINTS_SHOWN} more"))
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
