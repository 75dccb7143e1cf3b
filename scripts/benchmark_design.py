"""Compare `ebm_torch.design` with nested FORM, on problems whose risk is known for every design.

python scripts/benchmark_design.py [--runs 3] [NAME ...]
"""

import argparse
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import optimize, special, stats

import ebm_torch
from ebm_torch.distributions import gumbel, lognormal

Function = Callable[[np.ndarray], Any]
STEP = 1e-5  # of FORM's differences, in standard deviations or shares of a range


@dataclass(frozen=True)
class Task:
    """The columns of x are the decisions and then the inputs. Any margin at or below 0 fails."""

    bounds: list[tuple[float, float]]
    inputs: list[Any]
    margins: Function
    cost: Function
    risk: Function
    target: float
    budget: int

    def cheapest(self, index: Function, start: np.ndarray, **options: Any) -> np.ndarray:
        rule = {"type": "ineq", "fun": lambda d: index(d) + special.ndtri(self.target)}
        rule |= {"jac": options.pop("slope")} if "slope" in options else {}
        unit = self.cost(start)
        arguments = {"bounds": self.bounds, "constraints": rule, "options": {"ftol": 1e-7}}
        return optimize.minimize(lambda d: self.cost(d) / unit, start, **arguments, **options).x

    def least_cost(self) -> float:
        low, high = np.array(self.bounds).T
        starts = low + (high - low) * np.random.default_rng(0).random((30, len(low)))
        found = [self.cheapest(lambda d: -special.ndtri(self.risk(d) + 1e-300), d) for d in starts]
        return min(self.cost(d) for d in found if self.risk(d) < 1.001 * self.target)


def members(count: int, budget: int) -> Task:
    """A chain of links, each with a load and a strength of its own."""
    loads = [lognormal(10 + 3 * i, cov=0.15 + 0.02 * i) for i in range(count)]
    strength, price = lognormal(10, cov=0.1), 1 + np.arange(count) % 3
    centre = np.log([strength.median() / load.median() for load in loads])
    spread = np.hypot([load.args[0] for load in loads], strength.args[0])
    return Task(
        [(1, 25)] * count,
        [*loads, *[strength] * count],
        lambda x: x[:, :count] * x[:, -count:] - x[:, count:-count],
        lambda d: price @ d,
        lambda d: -np.expm1(special.log_ndtr((np.log(d) + centre) / spread).sum()),
        1e-4,
        budget,
    )


def two_hills(place: Any, size: Any) -> Any:
    return size * (
        1 + 0.4 * np.exp(-6 * (place - 0.4) ** 2) + 0.7 * np.exp(-6 * (place + 0.6) ** 2)
    )


FLOOD = gumbel(2, std=0.4)
TASKS = {
    "three_links": members(3, 200),
    "reservoir": Task(  # two basins, one dear and one leaky, take the sum of eight storms
        [(2, 30), (2, 30)],
        [stats.expon()] * 8,
        lambda x: x[:, :1] + 3 * np.sqrt(x[:, 1:2]) - x[:, 2:].sum(1, keepdims=True),
        lambda d: 2 * d[0] + d[1],
        lambda d: stats.gamma(8).sf(d[0] + 3 * np.sqrt(d[1])),
        1e-5,
        300,
    ),
    "two_sites": Task(
        [(-1, 1), (2, 7)],
        [FLOOD],
        lambda x: two_hills(x[:, :1], x[:, 1:2]) - x[:, 2:],
        lambda d: d[1],
        lambda d: FLOOD.sf(two_hills(*d)),
        1e-5,
        150,
    ),
    "ten_links": members(10, 1000),
}


def with_ebm_torch(task: Task, seed: int) -> tuple[np.ndarray, int]:
    inputs = [*(ebm_torch.Decision(*bounds) for bounds in task.bounds), *task.inputs]
    several = task.margins(np.ones((1, len(inputs)))).shape[1] > 1
    problem = ebm_torch.Problem(
        inputs, task.margins, 0, "<=", backend="numpy", system="any" if several else None
    )

    def cost(**values: float) -> float:
        return task.cost(np.array(list(values.values())))

    found = ebm_torch.design(problem, cost, task.target, task.budget, seed)
    return np.array(list(found.values.values())), found.calls


class NestedForm:
    """SLSQP on FORM's risk, summed over the margins. Each design point starts from its last."""

    def __init__(self, task: Task, budget: float) -> None:
        self.task, self.budget, self.calls = task, budget, 0
        self.design, self._known = np.mean(task.bounds, axis=1), {}
        self._prior = ebm_torch.Problem(task.inputs, abs, 0)
        count = self._margins(self.design, np.zeros((1, len(task.inputs)))).shape[1]
        self._points = np.zeros((count, len(task.inputs)))

    def run(self) -> tuple[np.ndarray, int]:
        """The last design that SLSQP had accepted when the calls ran out."""
        with suppress(TimeoutError):
            self.task.cheapest(
                lambda d: self._index(d)[0],
                self.design,
                slope=lambda d: self._index(d)[1],
                callback=lambda d: setattr(self, "design", d.copy()),
            )
        return self.design, self.calls

    def _margins(self, designs: np.ndarray, u: np.ndarray) -> np.ndarray:
        if self.calls + len(u) > self.budget:
            raise TimeoutError
        self.calls += len(u)
        x = self._prior.to_physical(torch.from_numpy(u)).numpy()
        return self.task.margins(np.c_[np.broadcast_to(designs, (len(u), designs.shape[-1])), x])

    def _index(self, design: np.ndarray) -> tuple[float, np.ndarray]:
        if (key := design.tobytes()) not in self._known:
            found = [self._for_margin(design, k) for k in range(len(self._points))]
            indices, slopes = map(np.array, zip(*found, strict=True))
            index = -special.ndtri_exp(min(special.logsumexp(special.log_ndtr(-indices)), -1e-9))
            self._known[key] = index, np.exp((index**2 - indices**2).clip(max=9) / 2) @ slopes
        return self._known[key]

    def _for_margin(self, design: np.ndarray, k: int) -> tuple[float, np.ndarray]:
        u = self._points[k]
        for _ in range(50):
            values = self._margins(design, u + STEP * np.eye(len(u) + 1, len(u), -1))[:, k]
            length = np.linalg.norm(slope := (values[1:] - values[0]) / STEP)
            index = (values[0] - slope @ u) / length
            move = -index * slope / length - u
            if np.linalg.norm(move) < 0.02:
                break
            u += move * min(1, 3 / np.linalg.norm(move))
        steps = STEP * np.ptp(self.task.bounds, axis=1)
        moved = self._margins(design + np.diag(steps), np.tile(u, (len(design), 1)))[:, k]
        return index, (moved - values[0]) / steps / length


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(TASKS))
    parser.add_argument("--runs", type=int, default=3)
    args = parser.parse_args(argv)
    print("| problem | method | calls | cost over the least | risk over the target | CPU seconds |")
    print("| --- " * 6 + "|")
    for name in args.names:
        task, start = TASKS[name], time.process_time()
        runs = {"ebm_torch": [with_ebm_torch(task, seed) for seed in range(args.runs)]}
        seconds, least = f"{(time.process_time() - start) / args.runs:.0f}", task.least_cost()
        runs["nested FORM, equal calls"] = [NestedForm(task, task.budget).run()]
        runs["nested FORM, to the end"] = [NestedForm(task, np.inf).run()]
        for method, found in runs.items():
            costs = ", ".join(f"{100 * (task.cost(d) / least - 1):+.1f} %" for d, _ in found)
            risks = ", ".join(f"{task.risk(d) / task.target:.3g}" for d, _ in found)
            cells = (
                name,
                method,
                f"{found[0][1]:,}",
                costs,
                risks,
                seconds * (method == "ebm_torch"),
            )
            print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
