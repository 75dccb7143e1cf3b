"""gradients.bin: a second journal, with a row for each gradient. docs/formats.md has its format.

A call's gradients are written before the call. They can be made again, so a call whose gradients
are missing is only repeated.
"""

from __future__ import annotations

import zlib
from pathlib import Path

import numpy as np

from ebm_torch.evaluation.run_folder.journal import JournalReader, JournalWriter, is_unused
from ebm_torch.evaluation.run_folder.records import FILE_HEADER_SIZE

GRADIENTS = "gradients.bin"
_LABELS = 2  # before each gradient: a checksum of its point, and how many gradients the call has


class GradientJournal:
    """Finds the gradients that a folder had when it was opened, and appends new ones."""

    def __init__(self, folder: Path, run_id: str, inputs: int) -> None:
        self.path, self._run_id, self._inputs = folder / GRADIENTS, run_id, inputs
        self._reader: JournalReader | None = None
        self._writer: JournalWriter | None = None
        if self.path.exists() and not is_unused(self.path):
            self._reader = JournalReader(self.path, run_id, _LABELS + inputs, FILE_HEADER_SIZE)

    @property
    def numbers(self) -> np.ndarray:
        """The call number of each stored gradient."""
        return self._reader.numbers if self._reader else np.empty(0, np.int64)

    def find(self, numbers: np.ndarray, x: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Which of these calls have at least `count` gradients, and the first so many of each."""
        found, jacobian = np.zeros(len(x), bool), np.empty((len(x), count, self._inputs))
        if (reader := self._reader) is None:
            return found, jacobian[:0]
        for row, (number, point) in enumerate(zip(numbers, x, strict=True)):
            entries = reader.entries(number, number + 1)
            checksums, counts = reader.read(entries, slice(_LABELS)).T
            # A call number comes again, with another point, if the method started afresh.
            fitting = np.flatnonzero((checksums == _checksum(point)) & (counts >= count))
            if len(fitting):
                newest = entries[fitting[-int(counts[fitting[-1]]) :][:count]]
                jacobian[found.sum()], found[row] = reader.read(newest, slice(_LABELS, None)), True
        return found, jacobian[: found.sum()]

    def append(self, numbers: np.ndarray, x: np.ndarray, jacobian: np.ndarray) -> None:
        """Keep the gradients (n, count, inputs) of the calls with these numbers."""
        rows = np.empty((*jacobian.shape[:2], 1 + _LABELS + self._inputs))
        rows[..., 0] = numbers[:, None]
        rows[..., 1] = [[_checksum(point)] for point in x]
        rows[..., 2], rows[..., 3:] = jacobian.shape[1], jacobian
        if self._writer is None:
            if self._reader:
                self._reader.mend()
                sizes = self._reader.size, self._reader.file_size
            else:
                sizes = 0, self.path.stat().st_size if self.path.exists() else 0
            self._writer = JournalWriter(self.path, self._run_id, *sizes)
        self._writer.append(rows.reshape(-1, rows.shape[2]), "")

    def sync(self) -> None:
        if self._writer is not None:
            self._writer.sync()

    def close(self) -> None:
        if self._writer is not None:
            self._writer.close()


def _checksum(point: np.ndarray) -> int:
    return zlib.crc32(point.astype("<f8").tobytes())
