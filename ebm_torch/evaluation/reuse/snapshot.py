"""reused.npz, a run's own copy of what it was given, so that it resumes without the originals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ebm_torch.errors import RunFolderError
from ebm_torch.evaluation.reuse.source import Source
from ebm_torch.evaluation.run_folder.files import read_arrays, replacing

SNAPSHOT = "reused.npz"


def save_sources(folder: Path, sources: Sequence[Source]) -> None:
    arrays = {
        f"{name}_{index}": np.asarray(value)
        for index, source in enumerate(sources)
        for name, value in vars(source).items()
    }
    with replacing(folder / SNAPSHOT) as draft:
        np.savez(draft, **arrays)  # type: ignore[arg-type]


def load_sources(folder: Path, count: int) -> list[Source]:
    try:
        with (folder / SNAPSHOT).open("rb") as file:
            found = read_arrays(file)
        # Before format version 3, a source has no count of predictions, and before 4 no gradients.
        names = [one.name for one in fields(Source)]
        for later in ("gradient_rows", "predictions"):
            names = names if f"{later}_0" in found else names[: names.index(later)]
        stored = [[found[f"{name}_{i}"] for name in names] for i in range(count)]
    except (OSError, ValueError, KeyError) as error:
        raise RunFolderError(
            f"{folder / SNAPSHOT} is missing or damaged: {error}. The run's own calls are kept: "
            "start a new run that reuses this folder and the earlier sources"
        ) from None
    return [Source(*map(_restored, arrays)) for arrays in stored]


def _restored(array: np.ndarray) -> Any:
    return torch.from_numpy(array) if array.ndim else array.item()
