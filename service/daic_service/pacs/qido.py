"""QIDO-RS (PS3.18 10.6): one search, page by page."""

from collections.abc import Iterator
from typing import Any
from urllib.parse import urlencode

from daic_service.net.errors import RefusedError, UnsupportedError
from daic_service.net.http_client import Web
from daic_service.pacs.query import CutShortError

PAGE = 200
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
        marks = [hash(repr(each)) for each in page]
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
    page = web.parsed(response) if response.content and response.is_success else []
    if not (
        response.is_success and isinstance(page, list) and all(isinstance(e, dict) for e in page)
    ):
        raise UnsupportedError(f"{web.name} does not answer as DICOMweb; check the URL")
    return page, response.headers.get("Warning", "")


def values(match: Any, tag: str) -> list[Any]:
    """Of an attribute in the DICOM JSON model (PS3.18 F.2)."""
    return [each for each in match.get(tag, {}).get("Value") or () if each is not None]


def first(match: Any, tag: str) -> str:
    return str(next(iter(values(match, tag)), ""))
