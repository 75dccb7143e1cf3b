"""A model behind a UM-Bridge server."""

from __future__ import annotations

import itertools
import json
import re
from collections.abc import Mapping
from importlib.util import find_spec
from typing import Any

from ebm_torch.errors import ModelUnavailable
from ebm_torch.simulators.external import ExternalModel


class UMBridgeModel(ExternalModel):
    """Calls a model that a UM-Bridge server offers. It connects at the first call.

    A point is divided, in order, among the model's input vectors, and its output vectors are
    joined into one. An error that the server reports is a failed call. A server that cannot be
    reached stops the run, as that says nothing about the point.

    Args:
        url: Such as "http://localhost:4242".
        name: Which of the server's models to call.
        config: Passed to the model with every call.
    """

    def __init__(
        self, url: str, name: str = "forward", config: Mapping[str, Any] | None = None
    ) -> None:
        if find_spec("umbridge") is None:
            raise ImportError("UMBridgeModel needs the umbridge package: pip install umbridge")
        if not str(url).startswith(("http://", "https://")):
            raise ValueError(f"url must start with http:// or https://, got {url!r}")
        self.url = url.rstrip("/")
        self.name = name
        self.config = json.loads(json.dumps(dict(config or {})))
        self._connection: list[Any] = []  # the client and its input sizes, once connected

    def __repr__(self) -> str:
        return f"UMBridgeModel({self.url!r}, {self.name!r})"

    def identity(self) -> dict[str, object]:
        return {"url": self.url, "name": self.name, "config": self.config}

    def evaluate(self, point: list[float]) -> list[float]:
        client, sizes = self._connect()
        if sum(sizes) != len(point):
            raise ModelUnavailable(
                f"{self!r} takes {sum(sizes)} inputs, but the problem has {len(point)}"
            )
        values = iter(point)
        vectors = [list(itertools.islice(values, size)) for size in sizes]
        try:
            outputs = client(vectors, self.config)
        except ValueError as error:  # the answer was not JSON
            outputs = _read_leniently(getattr(error, "doc", str(error)))
        except OSError as error:
            raise ModelUnavailable(f"lost the UM-Bridge server at {self.url}: {error}") from error
        # A C++ server writes NaN as null.
        return [float("nan" if value is None else value) for vector in outputs for value in vector]

    def _connect(self) -> list[Any]:
        if not self._connection:
            import umbridge

            try:
                client = umbridge.HTTPModel(self.url, self.name)
                sizes = client.get_input_sizes(self.config)
            except Exception as error:
                raise ModelUnavailable(f"cannot connect to {self!r}: {error}") from error
            if not client.supports_evaluate():
                raise ModelUnavailable(f"{self!r} does not support evaluation")
            self._connection = [client, sizes]
        return self._connection


def _read_leniently(answer: str) -> list[list[float]]:
    """The Python server writes inf and nan as Python prints them, which its client cannot read."""
    repaired = re.sub(r"\bnan\b", "NaN", re.sub(r"\binf\b", "Infinity", answer))
    try:
        return json.loads(repaired)["output"]
    except (ValueError, KeyError, TypeError):
        raise RuntimeError(f"the server answered: {' '.join(answer.split())[:200]}") from None
