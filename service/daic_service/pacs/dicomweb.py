"""A PACS through DICOMweb: QIDO-RS (PS3.18 10.6), WADO-RS (10.4) and STOW-RS (10.5)."""

import uuid
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

from daic_service.files.envelope import PLAIN, Decoder, Envelope
from daic_service.net.addresses import Caller, Service
from daic_service.net.errors import RefusedError, UnsupportedError
from daic_service.net.http_client import Web, chunks_of
from daic_service.pacs.interface import Instance, Pace, Pacs
from daic_service.pacs.query import CutShortError, Found, Query, day_of
from daic_service.pacs.storage_scu import refusal
from daic_service.pacs.wado import exists, path_of, retrieve

PAGE = 200
_STUDY, _SERIES, _INSTANCE, _CLASS = "0020000D", "0020000E", "00080018", "00080016"
_DATE, _MODALITIES, _COUNT, _MODALITY = "00080020", "00080061", "00201208", "00080060"
_FAILED, _REASON, _STORED = "00081198", "00081197", "00081199"


class DicomWeb(Pacs):
    #: Orthanc applies its limit before the offset, and sends no Warning.
    cuts_silently = True

    def __init__(self, service: Service, caller: Caller, decoder: Decoder) -> None:
        self._web, self._decoder = Web(service, caller), decoder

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

    def instances(self, study: str) -> list[Instance]:
        if not (found := self.look(study)):
            return []
        cut = RefusedError(f"{self._web.service} lists only some instances; raise its limit")
        try:
            matches = list(self._search(f"{path_of(study)}/instances", {}))
        except CutShortError:
            raise cut from None
        if len(matches) < (found.count or 0):
            raise cut
        return [
            Instance(study, _first(e, _SERIES), _first(e, _INSTANCE), sop_class=_first(e, _CLASS))
            for e in matches
        ]

    def locate(self, study: str, series: str, uid: str) -> list[Instance]:
        """By WADO-RS, since a search may be cut short, or lag behind what has been stored."""
        return [Instance(study, series, uid)] if exists(self._web, study, series, uid) else []

    def fetch(self, study: str, folder: Path, pace: Pace) -> dict[Path, Instance]:
        retrieve(self._web, path_of(study), folder, pace)
        return {}

    def download(self, instance: Instance, folder: Path) -> Path | None:
        path = path_of(instance.study, instance.series, instance.uid)
        files = retrieve(self._web, path, folder, lambda _: None)
        for extra in files[1:]:
            extra.unlink()
        return files[0] if files else None

    def store(
        self, envelope: Envelope, upcoming: Sequence[Envelope] = (), *, plain: bool = False
    ) -> None:
        """A file is streamed, never parsed."""
        boundary = uuid.uuid4().hex
        kind = f'multipart/related; type="application/dicom"; boundary={boundary}'
        start = f"--{boundary}\r\nContent-Type: application/dicom\r\n\r\n".encode()
        end = f"\r\n--{boundary}--\r\n".encode()
        with self._decoder.as_syntax(envelope, PLAIN[0] if plain else envelope.syntax) as file:
            length = len(start) + file.stat().st_size + len(end)
            body = chain([start], chunks_of(file), [end])
            status, answer = self._web.upload("studies", body, length, kind, "dicom+json")
        # A success must name what was stored: any web server can answer 200.
        with suppress(AttributeError, LookupError, TypeError, ValueError):
            if failed := _values(answer, _FAILED):
                # It is a failure whatever the number: Azure's 45071 looks like a DIMSE warning.
                reason = int(next(iter(_values(failed[0], _REASON)), 0))
                raise refusal(reason, self._web.service)
            if status != 409 and _values(answer, _STORED):  # PS3.18 10.5.3.1
                return
        raise RefusedError(f"{self._web.service} did not confirm that it stored it")

    def _search(self, path: str, keys: dict[str, str]) -> Iterator[Any]:
        """A server may make pages shorter than was asked, so only an empty one ends it."""
        offset, previous, more = 0, None, False
        while True:
            response = self._web.request(
                "GET",
                # Orthanc 1.10 would take an escaped star literally.
                f"{path}?{urlencode(keys | {'limit': PAGE, 'offset': offset}, safe='*')}",
                headers={"Accept": "application/dicom+json"},
                allow=(404, 405, 501),
            )
            page = self._web.parsed(response) if response.content and response.is_success else []
            if not (response.is_success and isinstance(page, list)):
                raise UnsupportedError(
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


def _first(match: Any, tag: str) -> str:
    return str(next(iter(_values(match, tag)), ""))


def _found(match: Any) -> Found:
    uid, day, count = (_first(match, tag) for tag in (_STUDY, _DATE, _COUNT))
    modalities = tuple(map(str, _values(match, _MODALITIES))) or None
    return Found(uid, day_of(day), int(count) if count.isdecimal() else None, modalities)
