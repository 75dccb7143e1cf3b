"""Scores as Markdown."""

import math
from collections.abc import Callable, Sequence
from statistics import geometric_mean

from benchmarking.comparison import Score
from benchmarking.contenders import LABELS, PEERS


def report(scores: Sequence[Score], runs: int) -> str:
    """A table each for error, coverage and time, and the ratios that sum them up."""
    return "\n\n".join(
        [
            f"Relative RMSE at equal calls, from {runs} runs. The least in a row is bold. Runs "
            "that gave no answer are counted in brackets and left out.",
            _table(scores, _error, bold=lambda score: score.error),
            "Share of runs whose 95 % interval holds the truth. Runs that came with a warning are "
            "counted in brackets and kept in.",
            _table(scores, _coverage),
            "Median seconds of CPU time for a run. The least in a row is bold.",
            _table(scores, lambda score: f"{score.seconds:.3f}", bold=lambda score: score.seconds),
            "\n".join(_summary(scores)),
        ]
    )


def _error(score: Score) -> str:
    return f"{score.error:.3f}" + (f" ({score.lost} lost)" if score.lost else "")


def _coverage(score: Score) -> str:
    return f"{score.coverage:.2f}" + (f" ({score.flagged} warned)" if score.flagged else "")


def _table(
    scores: Sequence[Score],
    text: Callable[[Score], str],
    bold: Callable[[Score], float] | None = None,
) -> str:
    methods = [method for method in LABELS if any(score.method == method for score in scores)]
    rows = []
    for case, budget in dict.fromkeys((score.case, score.budget) for score in scores):
        cells = {score.method: "no answer" for score in scores if score.case == case}
        answered = [score for score in _answered(scores) if score.case == case]
        best = min(answered, key=bold) if bold and answered else None
        for score in answered:
            cells[score.method] = f"**{text(score)}**" if score is best else text(score)
        rows.append([case, f"{budget:,}", *(cells.get(method, "") for method in methods)])
    header = ["problem", "calls", *(LABELS[method] for method in methods)]
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def _answered(scores: Sequence[Score]) -> list[Score]:
    return [score for score in scores if not math.isnan(score.error)]


def _summary(scores: Sequence[Score]) -> list[str]:
    answered, lines = _answered(scores), []
    for ours, peers, label in (
        ("default", list(PEERS), "the best OpenTURNS sampler on each problem"),
        ("subset", ["ot_subset"], LABELS["ot_subset"]),
    ):
        ratios = {}
        for score in answered:
            rivals = [s.error for s in answered if s.case == score.case and s.method in peers]
            if score.method == ours and rivals:
                ratios[score.case] = score.error / min(rivals)
        if ratios:
            worst = max(ratios, key=ratios.__getitem__)
            lines.append(
                f"- Error of {LABELS[ours]} over that of {label}: geometric mean "
                f"{geometric_mean(ratios.values()):.2f}, at most {ratios[worst]:.2f} ({worst})."
            )
    coverages = [
        f"{label} {sum(shares) / len(shares):.2f}"
        for method, label in LABELS.items()
        if (shares := [score.coverage for score in answered if score.method == method])
    ]
    return [*lines, f"- Mean coverage: {', '.join(coverages)}."]
