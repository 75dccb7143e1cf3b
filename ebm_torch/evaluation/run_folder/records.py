"""The bytes of a journal, and finding its records among damaged ones. See docs/formats.md."""

from __future__ import annotations

import mmap
import re
import struct
import zlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

SIGNATURE = b"ebm_calls v1\n\0\0\0"
RUN_ID_SIZE = 8
FILE_HEADER_SIZE = len(SIGNATURE) + RUN_ID_SIZE
RECORD_FIELDS = struct.Struct("<IHHI")  # rows, bytes of text, extra columns, CRC-32 of the body
RECORD_HEADER_SIZE = RECORD_FIELDS.size + 4
LONGEST_TEXT = 2**16 - 8
_ROW_COUNT = re.compile(rb"(?!\0\0\0)...\0", re.DOTALL)  # from 1 to 2**24, which no budget reaches
_NOT_ZERO = re.compile(rb"[^\0]")

Content = bytes | mmap.mmap


class Record(NamedTuple):
    """What a record's header says, and whether the rest agrees with it."""

    start: int
    text_start: int
    end: int
    rows: int
    extra: int
    is_sound: bool


def file_header(run_id: str) -> bytes:
    return SIGNATURE + bytes.fromhex(run_id)


def is_of_another_run(content: Content, run_id: str) -> bool:
    """Ids are random, so another differs in nearly every byte. Damage spares some, or zeroes."""
    pairs = zip(content[:FILE_HEADER_SIZE], file_header(run_id), strict=False)
    wrong = sum(found not in (0, expected) for found, expected in pairs)
    return content[: len(SIGNATURE)] == SIGNATURE and wrong > RUN_ID_SIZE // 2


def pack(rows: np.ndarray, cause: str, extra: int) -> bytes:
    text = cause.encode(errors="replace")[:LONGEST_TEXT]
    text += bytes(-len(text) % 8)
    body = rows.astype("<f8", copy=False).tobytes() + text
    return _with_checksum(RECORD_FIELDS.pack(len(rows), len(text), extra, zlib.crc32(body))) + body


def find_records(content: Content, columns: int) -> Iterator[Record]:
    """Every record whose header is sound. Past damage, the next one may start at any byte."""
    position = 0
    while candidate := _ROW_COUNT.search(content, position):
        record = _record_at(content, candidate.start(), columns)
        position = record.end if record and record.is_sound else candidate.start() + 1
        if record:
            yield record


def is_unfinished(content: Content, start: int, columns: int) -> bool:
    """Whether the bytes from `start` on are at most what a kill, full disk or power cut leaves."""
    record = _record_at(content, start, columns)
    if record and record.end > len(content):
        return True
    return not _NOT_ZERO.search(content, start + RECORD_HEADER_SIZE)


def _record_at(content: Content, start: int, columns: int) -> Record | None:
    body = start + RECORD_HEADER_SIZE
    header = content[start:body]
    if body > len(content) or header != _with_checksum(header[: RECORD_FIELDS.size]):
        return None
    rows, text_size, extra, checksum = RECORD_FIELDS.unpack_from(header)
    text_start = body + 8 * rows * (1 + columns + extra)
    end = text_start + text_size
    is_sound = end <= len(content) and zlib.crc32(content[body:end]) == checksum
    return Record(start, text_start, end, rows, extra, is_sound)


def _with_checksum(fields: bytes) -> bytes:
    return fields + zlib.crc32(fields).to_bytes(4, "little")
