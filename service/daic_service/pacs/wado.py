"""WADO-RS retrieval (PS3.18 10.4), streamed to disk."""

import tempfile
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from urllib.parse import quote

from httpx import Response

from daic_service.net.errors import RefusedError, UnsupportedError
from daic_service.net.http_client import CHUNK, Web, has_length
from daic_service.pacs import multipart

#: Without the star a server must send Explicit VR Little Endian (PS3.18 8.7.3.5.2).
_AS_STORED = {"Accept": 'multipart/related; type="application/dicom"; transfer-syntax=*'}
_ABSENT, _PARTIAL = (404, 410), 206


def path_of(*uids: str) -> str:
    """Of a study, a series or an instance."""
    levels = zip(("studies", "series", "instances"), uids, strict=False)
    return "/".join(f"{level}/{_segment(uid)}" for level, uid in levels)


def retrieve(
    web: Web, path: str, folder: Path, pace: Callable[[int], None], attempts: int | None = None
) -> list[Path]:
    """Empty if the server has no such thing. After a failure, nothing is left in the folder."""

    def chunks(response: Response) -> Iterator[bytes]:
        for data in response.iter_bytes(CHUNK):
            pace(len(data))
            yield data

    def read(response: Response) -> list[Path]:
        if not response.is_success:
            return []
        kind = response.headers.get("Content-Type", "")
        alone = kind.split(";")[0].strip().lower() == "application/dicom" and has_length(response)
        if response.status_code == _PARTIAL or not (alone or "multipart" in kind.lower()):
            raise RefusedError(f"{web.name} did not send all of it as DICOM")
        with tempfile.TemporaryDirectory(dir=folder) as name:
            files: list[Path] | None
            if alone:
                with (one := Path(name, uuid.uuid4().hex)).open("wb") as file:
                    file.writelines(chunks(response))
                files = [one]
            else:
                files = multipart.split(chunks(response), kind, Path(name), has_length(response))
            if files is None:
                raise web.broke_off()
            if not files:
                raise RefusedError(f"{web.name} sent an answer with no instance in it")
            return [each.replace(folder / each.name) for each in files]

    return web.call("GET", path, read, headers=_AS_STORED, allow=_ABSENT, attempts=attempts)


def exists(web: Web, *uids: str) -> bool:
    """It hangs up once it has the status."""

    def read(response: Response) -> bool:
        kind = response.headers.get("Content-Type", "").lower()
        if response.status_code in (405, 501):
            raise UnsupportedError(f"{web.name} does not offer WADO-RS")
        if response.is_success and not ("multipart" in kind or "application/dicom" in kind):
            raise RefusedError(f"{web.name} did not answer with DICOM; check the URL and the login")
        return response.is_success

    return web.call("GET", path_of(*uids), read, headers=_AS_STORED, allow=(*_ABSENT, 405, 501))


def _segment(uid: str) -> str:
    return quote(uid, safe="") if uid.strip(".") else "%2E" * len(uid)
