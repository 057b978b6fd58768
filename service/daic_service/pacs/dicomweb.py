"""QIDO-RS (PS3.18 10.6) and WADO-RS (10.4) as a source."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

from daic_service.net.addresses import Caller, Service
from daic_service.net.errors import UnreachableError
from daic_service.net.http_client import Web
from daic_service.pacs.query import CutShortError, Found, Pace, Query, Source, day_of
from daic_service.pacs.wado import path_of, retrieve

PAGE = 200
_STUDY, _DATE, _MODALITIES, _COUNT, _MODALITY = (
    "0020000D",
    "00080020",
    "00080061",
    "00201208",
    "00080060",
)


class WebSource(Source):
    #: Orthanc applies its limit before the offset, and sends no Warning.
    cuts_silently = True

    def __init__(self, service: Service, caller: Caller) -> None:
        self._web = Web(service, caller)

    def find(self, query: Query) -> Iterator[Found]:
        return map(_found, self._search("studies", query.keys))

    def study_of_each_object(self, query: Query) -> Iterator[str]:
        return (_found(each).uid for each in self._search("instances", query.keys))

    def look(self, study: str) -> Found | None:
        parts = [each for each in self.find(Query(uid=study)) if each.uid == study]
        if not parts:
            return None
        modalities = {name for each in parts for name in each.modalities or ()}
        if not modalities:
            series = self._search(f"{path_of(study)}/series", {})
            modalities = {str(name) for each in series for name in _values(each, _MODALITY)}
        count = sum(each.count or 0 for each in parts) or None
        return replace(parts[0], count=count, modalities=tuple(sorted(modalities)))

    def fetch(self, study: str, folder: Path, pace: Pace) -> None:
        retrieve(self._web, path_of(study), folder, pace)

    def close(self) -> None:
        self._web.close()

    def _search(self, path: str, keys: dict[str, str]) -> Iterator[Any]:
        """A server may make pages shorter than was asked, so only an empty one ends it."""
        offset, previous, more = 0, None, False
        while True:
            response = self._web.request(
                "GET",
                # Orthanc 1.10 would take an escaped star literally.
                f"{path}?{urlencode(keys | {'limit': PAGE, 'offset': offset}, safe='*')}",
                headers={"Accept": "application/dicom+json"},
                allow=(404,),
            )
            page = self._web.parsed(response) if response.content and response.is_success else []
            if response.status_code == 404 or not isinstance(page, list):
                raise UnreachableError(
                    f"{self._web.service} does not answer as DICOMweb; check the URL"
                )
            if not page or page == previous:  # The second is a server that ignores the offset.
                if more or len(page) >= PAGE:
                    raise CutShortError
                return
            yield from page
            more = "additional results" in response.headers.get("Warning", "")  # PS3.18 8.3.4.4.1
            offset, previous = offset + len(page), page


def _values(match: Any, tag: str) -> list[Any]:
    return [each for each in match.get(tag, {}).get("Value") or () if each is not None]


def _found(match: Any) -> Found:
    uid, day, count = (str(next(iter(_values(match, t)), "")) for t in (_STUDY, _DATE, _COUNT))
    modalities = tuple(map(str, _values(match, _MODALITIES))) or None
    return Found(uid, day_of(day), int(count) if count.isdecimal() else None, modalities)
