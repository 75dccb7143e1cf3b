"""The append-only file that holds every finished model call.

All numbers are little-endian. The file starts with `FILE_HEADER` and then has one record for each
piece that the model finished:

    uint32 × 4    rows, bytes of text, CRC-32 of the body, CRC-32 of these three
    float64 × …   each row: call number, inputs, quantity, log-likelihood, residuals
    UTF-8         why a call in the piece failed, padded with zeros to a multiple of 8 bytes

Records are in the order they finished. A later row replaces an earlier one of the same call.
"""

from __future__ import annotations

import mmap
import os
import struct
import time
import zlib
from pathlib import Path

import numpy as np

from ebm_torch.model.errors import RunFolderError

FILE_HEADER = b"ebm_calls v1\n\0\0\0"
RECORD_FIELDS = struct.Struct("<III")
RECORD_HEADER_SIZE = RECORD_FIELDS.size + 4
SECONDS_BETWEEN_SYNCS = 1.0


class RecordedCalls:
    """The calls in a journal, checked once and then read from disk as they are needed.

    Args:
        path: The journal.
        columns: Inputs and outputs of one call.
        known_size: Bytes that are known to have been written. Past them, an incomplete record is
            what a kill or a full disk leaves and is ignored. Anything else is damage.

    Attributes:
        size: Bytes up to the end of the last complete record.
        causes: Why a call failed, for the calls of every piece that had a failure.
    """

    def __init__(self, path: Path, columns: int, known_size: int) -> None:
        self._path = path
        self._columns = columns
        self.causes: dict[int, str] = {}
        self.size = len(FILE_HEADER)
        if not path.is_file():
            raise RunFolderError(f"{path} is missing, so the run folder is damaged")
        with path.open("rb") as file:
            if file.read(self.size) != FILE_HEADER:
                raise self._damaged("it does not start like a journal of model calls")
            self._bytes = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        self._values = np.frombuffer(self._bytes, "<f8", count=len(self._bytes) // 8)

        starts: list[int] = []
        while (rows := self._next_record()) is not None:
            starts.extend(rows)
        if self.size < known_size:
            raise self._damaged(f"{known_size} bytes were written and {self.size} are left")
        numbers = self._values[starts].astype(np.int64)
        self._start_of_call = np.zeros(numbers.max(initial=-1) + 1, np.int64)  # 0: not recorded
        np.maximum.at(self._start_of_call, numbers, np.array(starts, np.int64))

    def numbers(self, first: int = 0, stop: int | None = None) -> np.ndarray:
        """Return the call numbers in a range that are on record."""
        return first + np.flatnonzero(self._start_of_call[first:stop])

    def read(self, numbers: np.ndarray, columns: slice = slice(None)) -> np.ndarray:
        """Return some columns of these calls, one row each."""
        offsets = 1 + np.arange(self._columns)[columns]
        return self._values[self._start_of_call[numbers, None] + offsets]

    def _next_record(self) -> range | None:
        """Check the record at `size` and step over it. Return where its rows are in `_values`."""
        start = self.size + RECORD_HEADER_SIZE
        header = self._bytes[self.size : start]
        if len(header) < RECORD_HEADER_SIZE:
            return None
        if header != _with_checksum(header[: RECORD_FIELDS.size]):
            if not self._values[self.size // 8 :].any():  # space allocated before a power cut
                return None
            raise self._damaged(f"the record at byte {self.size} has a bad header")
        count, text_size, checksum = RECORD_FIELDS.unpack_from(header)
        text_start = start + 8 * count * (1 + self._columns)
        end = text_start + text_size
        if end > len(self._bytes):
            return None
        if zlib.crc32(self._bytes[start:end]) != checksum:
            raise self._damaged(f"the record at byte {self.size} does not match its checksum")
        rows = range(start // 8, text_start // 8, 1 + self._columns)
        if text_size:
            cause = self._bytes[text_start:end].rstrip(b"\0").decode(errors="replace")
            self.causes.update((int(self._values[row]), cause) for row in rows)
        self.size = end
        return rows

    def _damaged(self, reason: str) -> RunFolderError:
        return RunFolderError(f"{self._path} is damaged: {reason}")


class JournalWriter:
    """Appends to a journal whose first `size` bytes are good. Zero starts a new one.

    Each record goes straight to the operating system, where it survives the death of this
    process. Syncing, for a power cut, waits on the disk and so happens at most once a second.
    """

    def __init__(self, path: Path, size: int) -> None:
        self._file = path.open("ab", buffering=0)
        self._synced_at = time.monotonic()
        self._torn = os.fstat(self._file.fileno()).st_size != size
        self.size = size
        if size == 0:
            self._write(FILE_HEADER)
            self.sync()

    def append(self, rows: np.ndarray, cause: str) -> None:
        text = cause.encode(errors="replace")
        text += bytes(-len(text) % 8)
        body = rows.astype("<f8", copy=False).tobytes() + text
        fields = RECORD_FIELDS.pack(len(rows), len(text), zlib.crc32(body))
        self._write(_with_checksum(fields) + body)
        if time.monotonic() - self._synced_at > SECONDS_BETWEEN_SYNCS:
            self.sync()

    def sync(self) -> None:
        os.fsync(self._file.fileno())
        self._synced_at = time.monotonic()

    def close(self) -> None:
        self._file.close()

    def _write(self, data: bytes) -> None:
        if self._torn:
            self._file.truncate(self.size)
        self._torn = True
        written = 0
        while written < len(data):  # a disk that is filling up takes only a part
            written += self._file.write(data[written:])
        self.size += written
        self._torn = False


def _with_checksum(fields: bytes) -> bytes:
    return fields + zlib.crc32(fields).to_bytes(4, "little")
