"""WADO-RS retrieval (PS3.18 10.4), streamed to disk."""

import uuid
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import IO
from urllib.parse import quote

from python_multipart.exceptions import MultipartParseError
from python_multipart.multipart import MultipartParser, parse_options_header

from daic_service.net.errors import RefusedError, UnsupportedError
from daic_service.net.http_client import CHUNK, Web

#: Without the star a server must send Explicit VR Little Endian (PS3.18 8.7.3.5.2).
_AS_STORED = 'multipart/related; type="application/dicom"; transfer-syntax=*'
_PARTIAL = 206


def path_of(*uids: str) -> str:
    """Of a study, a series or an instance."""
    levels = zip(("studies", "series", "instances"), uids, strict=False)
    return "/".join(f"{level}/{_segment(uid)}" for level, uid in levels)


def retrieve(web: Web, path: str, folder: Path, pace: Callable[[int], None]) -> list[Path]:
    """Empty if the server has no such thing."""
    headers, parts = {"Accept": _AS_STORED}, _Parts(folder)
    with web.stream("GET", path, headers=headers, allow=(404, 410)) as response, parts.files:
        if not response.is_success:
            return []
        boundary = parse_options_header(response.headers.get("Content-Type"))[1].get(b"boundary")
        if not boundary or response.status_code == _PARTIAL:
            raise RefusedError(f"{web.service} did not send all of it as DICOM")
        parser = MultipartParser(
            boundary, {"on_part_begin": parts.begin, "on_part_data": parts.add, "on_end": parts.end}
        )
        try:
            for data in response.iter_bytes(CHUNK):
                parser.write(data)
                pace(len(data))
        except MultipartParseError:
            raise RefusedError(f"{web.service} sent a malformed answer") from None
    if not parts.ended:
        raise RefusedError(f"{web.service} broke off in the middle", passing=True)
    return parts.paths


def exists(web: Web, *uids: str) -> bool:
    """It hangs up once it has the status."""
    headers = {"Accept": _AS_STORED}
    with web.stream("GET", path_of(*uids), headers=headers, allow=(404, 405, 410, 501)) as response:
        if response.status_code in (405, 501):
            raise UnsupportedError(f"{web.service} does not offer WADO-RS")
        return response.is_success


def _segment(uid: str) -> str:
    return quote(uid, safe="") if uid.strip(".") else "%2E" * len(uid)


class _Parts:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._file: IO[bytes]
        self.files, self.ended = ExitStack(), False
        self.paths: list[Path] = []

    def begin(self) -> None:
        self.files.close()
        self.paths.append(self._folder / uuid.uuid4().hex)
        self._file = self.files.enter_context(self.paths[-1].open("xb"))

    def add(self, data: bytes, start: int, end: int) -> None:
        self._file.write(data[start:end])

    def end(self) -> None:
        self.ended = True
