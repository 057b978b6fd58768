"""QIDO-RS (PS3.18 10.6): one search, page by page."""

from collections.abc import Iterator
from typing import Any
from urllib.parse import urlencode

from daic_service.net.errors import RefusedError, UnsupportedError
from daic_service.net.http_client import Web
from daic_service.pacs.query import CutShortError

PAGE = 200
#: Patient ID, and the three UIDs.
_IDENTITY = ("00100020", "0020000D", "0020000E", "00080018")
_TOO_LARGE, _NOT_OFFERED = 413, (404, 405, 501)


def search(web: Web, path: str, keys: dict[str, str]) -> Iterator[Any]:
    """A server may make pages shorter than was asked, so only one with nothing new ends it."""
    offset, more, shifted = 0, False, False
    seen: set[int] = set()
    while True:
        try:
            page, warning = _page(web, path, keys | {"limit": str(PAGE), "offset": str(offset)})
        except RefusedError as error:
            if error.passing or not offset:
                raise
            page = []  # It refuses this offset. Some do once it is past the last match.
            more |= offset % PAGE == 0
        marks = [hash(tuple(first(each, tag) for tag in _IDENTITY)) for each in page]
        if seen.issuperset(marks):  # The page is empty, or the server ignores the offset.
            if more or shifted or len(page) >= PAGE:
                raise CutShortError
            return
        # A match on two pages shows that the order has changed, and so another may be on none.
        shifted |= not seen.isdisjoint(marks)
        yield from (each for each, mark in zip(page, marks, strict=True) if mark not in seen)
        seen.update(marks)
        offset, more = offset + len(page), "additional results" in warning  # PS3.18 8.3.4.4.1


def _page(web: Web, path: str, keys: dict[str, str]) -> tuple[list[Any], str]:
    response = web.request(
        "GET",
        f"{path}?{urlencode(keys, safe='*,')}",  # Orthanc 1.10 takes an escaped star literally.
        headers={"Accept": "application/dicom+json"},
        allow=(_TOO_LARGE, *_NOT_OFFERED),
    )
    if response.status_code == _TOO_LARGE:
        raise CutShortError(f"{web.name} refuses the query as too broad (HTTP 413)")
    is_json = response.status_code == 200 and "json" in response.headers.get("Content-Type", "")
    page: Any = [] if is_json or response.status_code == 204 else None  # PS3.18 10.6.3.1
    if response.content and response.status_code == 200:
        page = web.parsed(response)
    if not (isinstance(page, list) and all(isinstance(each, dict) for each in page)):
        raise UnsupportedError(f"{web.name} does not answer as DICOMweb; check the URL")
    return page, response.headers.get("Warning", "")


def values(match: Any, tag: str) -> list[Any]:
    """Of an attribute in the DICOM JSON model (PS3.18 F.2)."""
    element = match.get(tag) if isinstance(match, dict) else None
    found = element.get("Value") if isinstance(element, dict) else None
    return [each for each in (found if isinstance(found, list) else [found]) if each is not None]


def first(match: Any, tag: str) -> str:
    return str(next(iter(values(match, tag)), ""))
