"""Splits a multipart/related answer into DICOM files, and bears the faults of real servers.

The parsers in libraries need the line break before each boundary, which Conquest leaves out. Here
a boundary is found with or without it, and the data set itself shows whether it was there.
"""

import os
import re
import uuid
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from pydicom import uid
from pydicom.dataelem import RawDataElement
from pydicom.filereader import data_element_generator

from daic.errors import ImageError
from daic_service.files.envelope import Envelope

#: A boundary and its headers fit in this.
_LONGEST_HEAD = 8192
_SEQUENCE_END = b"\xfe\xff\xdd\xe0\0\0\0\0"
_OTHER_TYPE = re.compile(rb"^content-type:.*(json|xml|text/)", re.I | re.M)
_LENGTH = re.compile(rb"^content-length: *([0-9]+)", re.I | re.M)


@dataclass
class _Head:
    """What follows a boundary. The closing one has no headers."""

    headers: bytes | None
    closes: bool


def split(
    chunks: Iterable[bytes], content_type: str, folder: Path, has_length: bool = True
) -> list[Path] | None:
    """The files, under fresh names. None if the answer may have ended early.

    Where HTTP gave its length, it need not end with a proper closing boundary.
    """
    parts: list[tuple[Path, bytes]] = []
    is_open, is_closed = True, False
    for piece in _pieces(iter(chunks), content_type):
        if isinstance(piece, _Head):
            is_closed |= piece.closes
            if is_open := piece.headers is not None:
                parts.append((folder / uuid.uuid4().hex, piece.headers or b""))
                parts[-1][0].touch()
        elif is_open and parts:
            with parts[-1][0].open("ab") as file:
                file.write(piece)
    is_whole = not is_open or (parts and _stated_length(*parts[-1]))
    if not (is_closed or (has_length and is_whole)):
        return None
    for path, headers in parts:
        os.truncate(path, _stated_length(path, headers) or _length(path))
        if _OTHER_TYPE.search(headers) or not path.stat().st_size:
            path.unlink()
    return [path for path, _ in parts if path.exists()]


def _pieces(chunks: Iterator[bytes], content_type: str) -> Iterator[bytes | _Head]:
    buffer, marks, ended = b"", None, False
    while not ended:
        ended = (more := next(chunks, None)) is None
        buffer += more or b""
        # Only here is there enough after a boundary to tell what it is.
        if (settled := len(buffer) - _LONGEST_HEAD * (not ended)) <= 0:
            continue
        marks, start = marks or _marks(content_type, buffer), 0
        while (found := marks.search(buffer, start)) and found.start() < settled:
            yield buffer[start : found.start()]
            yield _Head(found["headers"], bool(found["close"]))
            start = found.end()
        yield buffer[start:settled]
        buffer = buffer[max(start, settled) :]


def _marks(content_type: str, start: bytes) -> re.Pattern[bytes]:
    """Where Content-Type names no boundary that is there, the first line is the boundary."""
    named = re.search(r"""boundary=\s*(?:"([^"]+)"|'([^']+)'|([^;\s]+))""", content_type, re.I)
    boundary = b"--" + str(named[named.lastindex or 0]).encode() if named else b""
    first = re.match(rb"\s*(--[!-~]+)[ \t]*\r?\n", start)
    if first and not (named and first[1] == boundary):
        boundary = first[1]
    headers = rb"[ \t]*\r?\n(?P<headers>(?:[\t -~\x80-\xff]+\r?\n)*)\r?\n"
    return re.compile(
        re.escape(boundary or b"--") + rb"(?:" + headers + rb"|(?P<close>--)(?=\s|\Z)|\s*\Z)"
    )


def _stated_length(path: Path, headers: bytes) -> int | None:
    """The part's Content-Length, if no more than a line break follows that."""
    found = _LENGTH.search(headers)
    return int(found[1]) if found and 0 <= path.stat().st_size - int(found[1]) <= 2 else None


def _length(path: Path) -> int:
    """Less the line break before the boundary, unless those bytes are the last pixel."""
    size = path.stat().st_size
    with path.open("rb") as file:
        file.seek(max(size - 16, 0))
        tail = file.read()
    bare = tail.removesuffix(b"\r\n" if tail.endswith(b"\r\n") else b"\n")
    length = size - len(tail) + len(bare)
    if length == size or bare.endswith(_SEQUENCE_END):
        return length
    end = _end_of_data_set(path)
    return end if length < end <= size else length


def _end_of_data_set(path: Path) -> int:
    end = 0
    with suppress(ImageError, OSError, EOFError, ValueError, NotImplementedError):
        envelope = Envelope.of(path)
        implicit = envelope.syntax == uid.ImplicitVRLittleEndian
        little = envelope.syntax != uid.ExplicitVRBigEndian
        if envelope.syntax == uid.DeflatedExplicitVRLittleEndian:
            return 0
        with path.open("rb") as file:
            file.seek(envelope.start)
            for each in data_element_generator(file, implicit, little, defer_size=0):
                end = each.value_tell + each.length if isinstance(each, RawDataElement) else 0
    return end
