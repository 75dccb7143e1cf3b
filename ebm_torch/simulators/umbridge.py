"""A model behind a UM-Bridge server."""

from __future__ import annotations

import itertools
import json
import re
from collections.abc import Mapping
from functools import cache
from importlib.util import find_spec
from typing import Any

import numpy as np

from ebm_torch.checks import real_number, whole_number
from ebm_torch.errors import NAN_OR_INFINITE, ModelUnavailable
from ebm_torch.model.outputs import ModelOutputError
from ebm_torch.simulators.external import ExternalModel, Outage, PullBack

# With these a server says that its model raised an error or refused the point. Any other status,
# such as 502, 503 or 504, comes from a gateway or from a server that is not ready.
MODEL_STATUSES = (400, 422, 500)
AT_A_POINT = ("Evaluate", "Gradient", "ApplyJacobian")  # the requests that run the model
ABSENT_MODEL = ("ModelNotFound", "UnsupportedFeature")
# The C++ server puts any exception in a header, under status 500. The load balancer is such a
# server, and these are its exceptions for a back end that is gone or that answered with null.
LOST_BACK_END = re.compile(r"(GET|POST) \w+ failed with error|not found on server|ModelNotFound")
NULL_FROM_BACK_END = "must be number, but is null"


class UMBridgeModel(ExternalModel):
    """Calls a model that a UM-Bridge server offers. It connects at the first call.

    A point is divided, in order, among the model's input vectors, and its output vectors are
    joined into one. An error in the server's model is a failed call. An outage says nothing about
    the point, so the request is repeated, and in the end the run stops with `ModelUnavailable`.
    Gradients come from the server's Gradient, or else from its ApplyJacobian.

    Args:
        url: Such as "http://localhost:4242".
        name: Which of the server's models to call.
        config: Passed to the model with every call.
        timeout: Seconds without an answer that count as an outage. The default is no limit.
        retries: How often a request is repeated, after 0.5, 1, 2, ... and at most 60 seconds.
        null_means: "nan", "inf" or "-inf". A C++ server writes all three as null, so without
            this a null is a failed call, and the result warns.

    Example:
        >>> UMBridgeModel("http://localhost:4242", config={"level": 2}, timeout=3600)
        UMBridgeModel('http://localhost:4242', 'forward')
    """

    _support: Mapping[str, bool] = {}  # which requests the server takes, once connected

    def __init__(
        self,
        url: str,
        name: str = "forward",
        config: Mapping[str, Any] | None = None,
        *,
        timeout: float | None = None,
        retries: int = 5,
        null_means: str | float | None = None,
    ) -> None:
        if find_spec("requests") is None:
            raise ImportError("UMBridgeModel needs an extra: pip install 'ebm_torch[umbridge]'")
        if not str(url).startswith(("http://", "https://")):
            raise ValueError(f"url must start with http:// or https://, got {url!r}")
        self.url = url.rstrip("/")
        self.name = name
        self.config = json.loads(json.dumps(dict(config or {})))
        self.timeout = None if timeout is None else real_number("timeout", timeout)
        self.retries = whole_number("retries", retries, 0)
        self.null_means = None if null_means is None else str(null_means)
        if self.null_means not in (None, "nan", "inf", "-inf"):
            raise ValueError(f'null_means must be "nan", "inf" or "-inf", got {null_means!r}')
        self._sizes: list[int] | None = None  # of the input vectors, once connected

    def __repr__(self) -> str:
        return f"UMBridgeModel({self.url!r}, {self.name!r})"

    def identity(self) -> dict[str, object]:
        # Folders from before this option hold NaN for null, and must still match.
        null = {} if self.null_means in (None, "nan") else {"null_means": self.null_means}
        return {"url": self.url, "name": self.name, "config": self.config, **null}

    def evaluate(self, point: list[float]) -> list[float]:
        return self._evaluate(point)[0]

    def differentiate(self, point: list[float]) -> tuple[list[float], PullBack]:
        values, vectors, sizes = self._evaluate(point)
        if not (self._support.get("Gradient") or self._support.get("ApplyJacobian")):
            raise ModelOutputError(
                f"gradient=True, but {self!r} supports neither Gradient nor ApplyJacobian"
            )

        def ask(route: str, output: int, vector: int, **direction: list[float]) -> np.ndarray:
            found = self._at(route, vectors, outWrt=output, inWrt=vector, **direction)
            size = len(vectors[vector]) if route == "Gradient" else sizes[output]
            if np.shape(found) != (size,):
                raise ModelOutputError(
                    f"{self!r} gave {found!r:.80} as its {route}, not {size} numbers"
                )
            return np.array(found, dtype=np.float64)  # null becomes NaN

        @cache
        def columns(output: int, vector: int) -> np.ndarray:
            axes = (np.eye(1, len(vectors[vector]), j)[0] for j in range(len(vectors[vector])))
            return np.stack([ask("ApplyJacobian", output, vector, vec=a.tolist()) for a in axes])

        def part(output: int, vector: int, weights: np.ndarray) -> np.ndarray:
            if not weights.any():
                return np.zeros(len(vectors[vector]))
            if self._support.get("Gradient"):
                return ask("Gradient", output, vector, sens=weights.tolist())
            return columns(output, vector)[:, weights != 0] @ weights[weights != 0]

        def pull_back(weights: np.ndarray) -> np.ndarray:
            if not np.isfinite(weights).all():  # which JSON cannot carry
                return np.full(len(point), np.nan)
            each = list(enumerate(np.split(weights, np.cumsum(sizes)[:-1])))
            parts = [[part(i, j, own) for i, own in each] for j in range(len(vectors))]
            return np.concatenate([np.sum(terms, 0) for terms in parts])

        return values, pull_back

    def _at(self, route: str, vectors: list[list[float]], **fields: Any) -> Any:
        try:
            return self._ask(route, "output", input=vectors, config=self.config, **fields)
        except OSError as error:
            raise Outage(f"lost the UM-Bridge server at {self.url}: {error}") from error

    def _evaluate(self, point: list[float]) -> tuple[list[float], list[list[float]], list[int]]:
        """The outputs, the input vectors, and the sizes of the output vectors."""
        sizes = self._sizes = self._sizes or self._connect()
        if sum(sizes) != len(point):
            raise ModelUnavailable(
                f"{self!r} takes {sum(sizes)} inputs, but the problem has {len(point)}"
            )
        values = iter(point)
        vectors = [list(itertools.islice(values, size)) for size in sizes]
        outputs = self._at("Evaluate", vectors)
        joined = [value for vector in outputs for value in vector]
        if None in joined and self.null_means is None:
            raise RuntimeError(
                f'{self!r} returned {NAN_OR_INFINITE}; set null_means="nan", "inf" or "-inf"'
            )
        numbers = [float(str(self.null_means) if value is None else value) for value in joined]
        return numbers, vectors, list(map(len, outputs))

    def _connect(self) -> list[int]:
        try:
            if self.name not in (offered := self._ask("Info", "models")):
                raise ConnectionError(f"that name is not supported; the server has {offered}")
            self._support = self._ask("ModelInfo", "support")
            sizes = self._ask("InputSizes", "inputSizes", config=self.config)
        except OSError as error:
            raise Outage(f"cannot connect to {self!r}: {error}") from error
        if not self._support.get("Evaluate"):
            raise ModelUnavailable(f"{self!r} does not support evaluation")
        return sizes

    def _ask(self, route: str, key: str, **fields: Any) -> Any:
        """One entry of the server's answer. An outage is an OSError, the model's a RuntimeError."""
        # umbridge's own client has no time limit and hides the status.
        import requests

        method, body = ("GET", None) if route == "Info" else ("POST", {"name": self.name, **fields})
        response = requests.request(method, f"{self.url}/{route}", json=body, timeout=self.timeout)
        status, text = response.status_code, response.content.decode(errors="replace")
        thrown = response.headers.get("EXCEPTION_WHAT", "")
        # The balancer quotes an answer that it cannot parse, such as one with inf.
        answer = _read_leniently(text or thrown.partition("Response body: ")[2].strip("'"))
        if (status == 200 or thrown) and key in answer and "error" not in answer:
            return answer[key]
        if route == "Evaluate" and NULL_FROM_BACK_END in thrown and self.null_means != "nan":
            raise (ModelOutputError if self.null_means else RuntimeError)(
                f"the load balancer of {self!r} got {NAN_OR_INFINITE}, and "
                'cannot pass it on. Have the model return finite numbers, or set null_means="nan"'
            )
        from_model = status in MODEL_STATUSES or (status == 200 and "error" in answer)
        error = answer.get("error")
        absent = isinstance(error, dict) and error.get("type") in ABSENT_MODEL
        said = " ".join((text or thrown).split()).removeprefix(f"{status} ")
        message = f"the server answered: {status} {said:.300}"
        if not from_model or absent or LOST_BACK_END.search(thrown):
            raise ConnectionError(message)
        if route in AT_A_POINT and not text:  # the point is to blame only if other requests work
            self._ask("InputSizes", "inputSizes", config=self.config)
        raise (RuntimeError if route in AT_A_POINT else ConnectionError)(message)


def _read_leniently(text: str) -> dict[str, Any]:
    """The Python server writes inf and nan as Python prints them, which is not JSON."""
    repaired = re.sub(r"\bnan\b", "NaN", re.sub(r"\binf\b", "Infinity", text))
    for candidate in (text, repaired):
        try:
            answer = json.loads(candidate)
        except ValueError:
            continue
        return answer if isinstance(answer, dict) else {}
    return {}
