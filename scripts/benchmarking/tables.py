"""Scores as Markdown, and back: a page keeps the figures that no new runs replace."""

import math
import re
from collections.abc import Callable, Sequence
from statistics import geometric_mean

from benchmarking.comparison import Outcomes, Score, scores_of
from benchmarking.contenders import LABELS, PEERS
from benchmarking.suites import SUITES, with_budgets

_BLOCK = re.compile(r"(<!-- suite: (\w+) -->\n)(.*?)(<!-- end -->)", re.DOTALL)
_RATIO = "ebm_torch's error over subset's"
_DETAILS = re.compile(r"(\d+) %, (\d+) %, (\S+) s, (\d+) runs?(?: of (\d+) calls)?")


def report(scores: Sequence[Score]) -> str:
    """A table of errors, the ratios that sum it up, and a folded table of everything else."""
    rows: dict[tuple[str, int], dict[str, Score]] = {}
    for score in scores:
        rows.setdefault((score.case, score.budget), {})[score.method] = score
    present = dict.fromkeys(score.method for score in scores)
    methods = [method for method in dict.fromkeys([*LABELS, *present]) if method in present]

    def table(text: Callable[[Score], str], ratios: dict[tuple[str, int], float]) -> str:
        header = ["problem", "calls", *(LABELS.get(method, method) for method in methods)]
        lines = [header + [_RATIO] * bool(ratios)]
        lines.append(["---"] * len(lines[0]))
        for (case, budget), row in rows.items():
            lines.append(
                [case, f"{budget:,}", *(text(row[m]) if m in row else "" for m in methods)]
            )
            if ratios:
                lines[-1].append(f"{ratios[case, budget]:.2g}" if (case, budget) in ratios else "")
        return "\n".join(f"| {' | '.join(line)} |" for line in lines)

    def error(score: Score) -> str:
        if math.isnan(score.error):
            return "refused" if score.refused else "no answer"
        rivals = [s.error for s in _answered(list(rows[score.case, score.budget].values()))]
        digits = ".3g" if score.error >= 10 else ".3f" if score.error >= 0.01 else ".2g"
        text = format(score.error, digits)
        text = f"**{text}**" if len(rivals) > 1 and score.error == min(rivals) else text
        return text + (f" ({score.lost} lost)" if score.lost else "")

    return "\n\n".join(
        [
            table(error, {}),
            "\n".join(_summary(scores)),
            "<details><summary>Coverage, share warned, CPU seconds and runs</summary>",
            table(_details, _ratios(scores, "default", ["subset"])),
            "</details>",
        ]
    )


def rewrite(page: str, outcomes: Outcomes) -> tuple[str, dict[str, list[Score]]]:
    """The page with new tables between each suite's markers, and the scores that they show."""
    shown = {}

    def block(match: re.Match[str]) -> str:
        opening, suite, old, closing = match.groups()
        rows = with_budgets(SUITES[suite])
        merged = {(s.case, s.budget, s.method): s for s in _parse(old) + scores_of(outcomes, rows)}
        shown[suite] = [score for row in rows for key, score in merged.items() if key[:2] == row]
        return f"{opening}\n{report(shown[suite])}\n\n{closing}"

    return _BLOCK.sub(block, page), shown


def _details(score: Score) -> str:
    if not score.runs:
        return ""
    shares = f"{100 * score.coverage:.0f} %, {100 * score.flagged:.0f} %"
    runs = f"{score.runs} run{'s' * (score.runs > 1)}"
    early = f" of {score.calls:.0f} calls" if score.method == "kriging" else ""  # it stops itself
    return f"{shares}, {float(f'{score.seconds:.2g}'):g} s, {runs}{early}"


def _parse(text: str) -> list[Score]:
    lines = [line.split("|")[1:-1] for line in text.splitlines() if line.startswith("|")]
    cells = [[cell.strip().replace("*", "") for cell in line] for line in lines]
    errors, details, scores = cells[: len(cells) // 2], cells[len(cells) // 2 :], []
    methods = {label: method for method, label in LABELS.items()}
    for first, second in zip(errors[2:], details[2:], strict=True):
        for label, error, detail in zip(errors[0][2:], first[2:], second[2:], strict=False):
            key = first[0], methods.get(label, label), int(first[1].replace(",", ""))
            if found := re.fullmatch(r"([\d.e+-]+)(?: \((\d+) lost\))?", error):
                figures = []
                if more := _DETAILS.fullmatch(detail):
                    held, warned, seconds, runs, calls = map(float, more.groups("nan"))
                    figures = [held / 100, warned / 100, seconds, calls, int(runs)]
                scores.append(Score(*key, float(found[1]), *figures, lost=int(found[2] or 0)))
            elif error:
                scores.append(Score(*key, refused=error == "refused"))
    return scores


def _answered(scores: Sequence[Score]) -> list[Score]:
    return [score for score in scores if not math.isnan(score.error)]


def _ratios(scores: Sequence[Score], ours: str, peers: list[str]) -> dict[tuple[str, int], float]:
    """In each row that has both, the error of one method over the least of its peers'."""
    answered, ratios = _answered(scores), {}
    for score in answered:
        row = score.case, score.budget
        rivals = [s.error for s in answered if (s.case, s.budget) == row and s.method in peers]
        if score.method == ours and rivals:
            ratios[row] = score.error / min(rivals)
    return ratios


def _summary(scores: Sequence[Score]) -> list[str]:
    lines = []
    for ours, peers, label in (
        ("default", ["subset"], LABELS["subset"]),
        ("default", list(PEERS), "the best OpenTURNS sampler on each problem"),
        ("default", ["kriging"], LABELS["kriging"]),
        ("subset", ["ot_subset"], LABELS["ot_subset"]),
    ):
        if ratios := _ratios(scores, ours, peers):
            worst = max(ratios, key=ratios.__getitem__)
            lines.append(
                f"- Error of {LABELS[ours]} over that of {label}: geometric mean "
                f"{geometric_mean(ratios.values()):.2g}, at most {ratios[worst]:.3g} ({worst[0]})."
            )
    coverages = [
        f"{label} {100 * sum(shares) / len(shares):.0f} %"
        for method, label in LABELS.items()
        if (shares := [score.coverage for score in scores if score.method == method and score.runs])
    ]
    return lines + [f"- Mean coverage: {', '.join(coverages)}."] * bool(coverages)
