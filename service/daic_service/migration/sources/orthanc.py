"""Orthanc's REST interface as a source. Its plain lists are not held to LimitFindResults."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from daic_service.net.addresses import Caller, Service
from daic_service.pacs.orthanc import Orthanc
from daic_service.pacs.query import CutShortError, Found, Pace, Query, Source, day_of

_PAGE = 200


class OrthancSource(Source):
    lists_all = True

    def __init__(self, service: Service, caller: Caller) -> None:
        self._orthanc = Orthanc(service, caller)
        self._web = self._orthanc.web

    def find(self, query: Query) -> Iterator[Found]:
        before, seen = self._orthanc.count_studies(), 0
        while page := self._web.json("GET", f"studies?expand&since={seen}&limit={_PAGE}"):
            seen += len(page)
            yield from map(_found, page)
        if seen < before:  # Deleting a study moves the later ones to pages already read.
            raise CutShortError

    def look(self, study: str) -> Found | None:
        """Orthanc files a study twice if its objects disagree on the patient's ID."""
        ids = self._orthanc.lookup(study, "Study")
        parts = [_found(self._web.json("GET", f"studies/{each}")) for each in ids]
        series = [one for each in ids for one in self._web.json("GET", f"studies/{each}/series")]
        if not parts:
            return None
        return replace(
            parts[0],
            count=sum(len(each["Instances"]) for each in series),
            modalities=tuple(sorted({e["MainDicomTags"].get("Modality", "") for e in series})),
            stamp=parts[0].stamp if len(parts) == 1 else None,
            steady=all(each.steady for each in parts),
        )

    def fetch(self, study: str, folder: Path, pace: Pace) -> None:
        for _, instance in self._orthanc.contents(study):
            pace(self._orthanc.download(instance, folder).stat().st_size)

    def close(self) -> None:
        self._web.close()


def _found(study: Any) -> Found:
    tags = study["MainDicomTags"]
    return Found(
        tags["StudyInstanceUID"],
        day_of(tags.get("StudyDate")),
        stamp=study["LastUpdate"],
        steady=study["IsStable"],
    )
