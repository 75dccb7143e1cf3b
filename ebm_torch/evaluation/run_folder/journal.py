"""The append-only file that holds every finished model call. docs/simulators.md gives its format.

Records are in the order they finished. A call number occurs again when a failed call was retried
or the method had to start afresh, and no record ever replaces another.
"""

from __future__ import annotations

import bisect
import copy
import mmap
import os
import struct
import time
import zlib
from array import array
from pathlib import Path

import numpy as np

from ebm_torch.errors import RunFolderError

SIGNATURE = b"ebm_calls v1\n\0\0\0"
RUN_ID_SIZE = 8
FILE_HEADER_SIZE = len(SIGNATURE) + RUN_ID_SIZE
RECORD_FIELDS = struct.Struct("<IHHI")  # rows, bytes of text, extra columns, CRC-32 of the body
RECORD_HEADER_SIZE = RECORD_FIELDS.size + 4
LONGEST_TEXT = 2**16 - 8
SECONDS_BETWEEN_SYNCS = 1.0


class JournalReader:
    """The calls in a journal, checked once and then read from disk as they are needed.

    Each call is an entry. Entries are sorted by call number, and then from old to new.

    Args:
        path: The journal.
        run_id: The run that it must belong to.
        columns: Inputs and outputs of one call, without the extra ones.
        known_size: Bytes that are known to have been written. Past them, an incomplete last record
            is what a kill, a full disk or a power cut leaves, and is ignored. All else is damage.

    Attributes:
        size: Bytes up to the end of the last complete record.
        numbers: The call number of each entry.
        extra: The further columns, which are a `Likelihood`'s predictions and a system's margins.
            Calls that failed before any returned have none.
    """

    def __init__(self, path: Path, run_id: str, columns: int, known_size: int) -> None:
        self._path = path
        self._columns = columns
        self._causes: list[str] = []
        self._cause_starts: list[int] = []
        self.size = self._extra_start = FILE_HEADER_SIZE
        self.extra = 0
        if not path.is_file():
            raise RunFolderError(f"{path} is missing, so the run folder is damaged")
        with path.open("rb") as file:
            header = file.read(FILE_HEADER_SIZE)
            if len(header) < FILE_HEADER_SIZE or not header.startswith(SIGNATURE):
                raise self._damaged("it does not start like a journal of model calls")
            if header != _file_header(run_id):
                raise self._damaged("it belongs to another run")
            self._bytes = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        self._values = np.frombuffer(self._bytes, "<f8", count=len(self._bytes) // 8)

        found = array("q")
        while (rows := self._next_record()) is not None:
            found.extend(rows)
        if self.size < known_size:
            raise self._damaged(f"{known_size} bytes were written and {self.size} are intact")
        starts = np.array(found, np.int64)
        self._starts = starts[np.argsort(self._values[starts], kind="stable")]
        self.numbers = self._values[self._starts].astype(np.int64)

    @property
    def has_failures(self) -> bool:
        return bool(self._causes)

    def split(self, size: int) -> tuple[JournalReader, JournalReader]:
        """The entries in the first `size` bytes, and the others."""
        before, after, early = copy.copy(self), copy.copy(self), self._starts < size // 8
        for part, rows in ((before, early), (after, ~early if early.any() else slice(None))):
            part._starts, part.numbers = self._starts[rows], self.numbers[rows]
        return before, after

    def entries(self, first: int, stop: int) -> np.ndarray:
        """Return the entries whose call numbers are in a range."""
        return np.arange(*np.searchsorted(self.numbers, [first, stop]))

    def read(self, entries: np.ndarray | slice, columns: slice = slice(None)) -> np.ndarray:
        """Return some columns of these entries, one row each."""
        offsets = 1 + np.arange(self._columns + self.extra)[columns]
        starts = self._starts[entries, None]
        values = self._values.take(starts + offsets, mode="clip")
        if self._extra_start > FILE_HEADER_SIZE:
            values[(8 * starts < self._extra_start) & (offsets > self._columns)] = np.nan
        return values

    def cause(self, entry: int) -> str:
        """Say why a failed call failed."""
        return self._causes[bisect.bisect(self._cause_starts, self._starts[entry]) - 1]

    def _next_record(self) -> range | None:
        """Check the record at `size` and step over it. Return where its rows are in `_values`."""
        start = self.size + RECORD_HEADER_SIZE
        header = self._bytes[self.size : start]
        if header != _with_checksum(header[: RECORD_FIELDS.size]) or start > len(self._bytes):
            self._check_nothing_from(start)
            return None
        count, text_size, extra, checksum = RECORD_FIELDS.unpack_from(header)
        width = 1 + self._columns + extra
        text_start = start + 8 * count * width
        end = text_start + text_size
        if end > len(self._bytes) or zlib.crc32(self._bytes[start:end]) != checksum:
            self._check_nothing_from(end)
            return None
        if text_size:
            self._cause_starts.append(start // 8)
            self._causes.append(self._bytes[text_start:end].rstrip(b"\0").decode(errors="replace"))
        if extra and not self.extra:
            self.extra, self._extra_start = extra, self.size
        self.size = end
        return range(start // 8, text_start // 8, width)

    def _check_nothing_from(self, position: int) -> None:
        """A bad record must be the last. A power cut can leave zeros after it."""
        if self._values[position // 8 :].any():
            raise self._damaged(f"the record at byte {self.size} does not match its checksum")

    def _damaged(self, reason: str) -> RunFolderError:
        return RunFolderError(f"{self._path} is damaged: {reason}")


class JournalWriter:
    """Appends to a journal whose first `size` bytes are good. Zero starts a new one.

    Each record goes straight to the operating system, where it survives the death of this
    process. Syncing, for a power cut, waits on the disk and so happens at most once a second.
    """

    def __init__(self, path: Path, run_id: str, size: int) -> None:
        self._file = path.open("ab", buffering=0)
        self._synced_at = time.monotonic()
        self._torn = os.fstat(self._file.fileno()).st_size != size
        self.size = size
        if size == 0:
            try:
                self._write(_file_header(run_id))
                self.sync()
            except OSError:
                self.close()
                raise

    def append(self, rows: np.ndarray, cause: str, extra: int = 0) -> None:
        text = cause.encode(errors="replace")[:LONGEST_TEXT]
        text += bytes(-len(text) % 8)
        body = rows.astype("<f8", copy=False).tobytes() + text
        fields = RECORD_FIELDS.pack(len(rows), len(text), extra, zlib.crc32(body))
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


def is_unused(path: Path) -> bool:
    """Whether this is all that was left by a run that was killed before it wrote its manifest."""
    if path.stat().st_size > FILE_HEADER_SIZE:
        return False
    return SIGNATURE.startswith(path.read_bytes()[: len(SIGNATURE)])


def _file_header(run_id: str) -> bytes:
    return SIGNATURE + bytes.fromhex(run_id)


def _with_checksum(fields: bytes) -> bytes:
    return fields + zlib.crc32(fields).to_bytes(4, "little")
