"""Study Root C-FIND (PS3.4 C.4.1), with checks on what the server answers."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import chain, islice
from typing import Any

from pydicom import Dataset, uid
from pynetdicom import build_context
from pynetdicom.association import Association

from daic.dicom.derivation import new_item
from daic.dicom.values import number, text, texts
from daic_service.net.addresses import Caller, Peer
from daic_service.net.association import associate
from daic_service.net.errors import RefusedError, UnreachableError, UnsupportedError
from daic_service.pacs.query import CutShortError, Found, Query, day_of, second_of

LEVELS = ("STUDY", "SERIES", "IMAGE")
UNIQUE_KEYS = ("StudyInstanceUID", "SeriesInstanceUID", "SOPInstanceUID")
_FIND = "1.2.840.10008.5.1.4.1.2.2.1"
_MODALITIES, _COUNT = "ModalitiesInStudy", "NumberOfStudyRelatedInstances"
_PENDING = (0xFF00, 0xFF01)
#: Orthanc cancels at its limit. Others are out of resources.
_CUT_SHORT = (0xFE, 0xA7)
_ABORTS = 5


class FindScu:
    def __init__(self, peer: Peer, caller: Caller) -> None:
        self._peer, self._caller = peer, caller
        #: The optional keys, unless the server has refused them.
        self._optional: Sequence[str] = (_MODALITIES, _COUNT)
        self._merges = self._has_answered = False

    def studies(self, query: Query) -> Iterator[Found]:
        """It is not retried."""
        optional = () if self._merges and not query.uid else self._optional
        matches = self._studies(query, optional)
        try:
            start = list(islice(matches, 2))
        except RefusedError as error:
            if error.passing or not optional:
                raise
            matches = self._studies(query, ())
            start, self._optional = list(islice(matches, 1)), ()
        # Asked for counts, tiny-pacs merges all the studies that match into one.
        if len(start) == 1 and optional and self._optional and not query.uid:
            plain = self._studies(query, ())
            if len(again := list(islice(plain, 2))) > 1:
                start, matches, self._merges = again, plain, True
        yield from chain(start, matches)

    def below(self, uids: Sequence[str], also: str) -> list[Dataset]:
        """All the series of a study, or instances of a series. The last UID may be empty."""
        level, unique = LEVELS[len(uids) - 1], UNIQUE_KEYS[len(uids) - 1]
        keys = dict(zip(UNIQUE_KEYS, uids, strict=False)) | {also: ""}
        # Orthanc can hold one UID under two patients. Any other repeat stands for a lost match.
        for more in ({}, {"PatientID": ""}):
            found = self._all(level, keys | more)
            if len({(text(e, unique), text(e, "PatientID")) for e in found}) == len(found):
                return [each for each in found if uids[-1] in ("", text(each, unique))]
        raise self._repeats()

    def classes(self, study: str, series: str, instance: str = "") -> list[str]:
        """One for each instance that is listed, and empty where the server does not say."""
        keys = dict(zip(UNIQUE_KEYS, (study, series, instance), strict=True)) | {"SOPClassUID": ""}

        def ask() -> list[str]:
            classes: list[str] = []
            with suppress(CutShortError):  # A retrieval has a count of its own to check.
                for each in self._matches("IMAGE", keys):
                    if instance in ("", text(each, "SOPInstanceUID")):
                        classes.append(text(each, "SOPClassUID"))
            return classes

        return self._caller.retry(ask)

    @contextmanager
    def association(
        self, service: str, name: str, more: Sequence[Any] = (), **options: Any
    ) -> Iterator[Association]:
        """For one Query/Retrieve service."""
        contexts = [
            build_context(service, [uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian]),
            *more,
        ]
        line = associate(self._peer, self._caller, contexts, **options)
        try:
            if all(each.abstract_syntax != service for each in line.accepted_contexts):
                raise UnsupportedError(f"{self._peer} does not offer Study Root {name}")
            yield line
        except RuntimeError:  # pynetdicom's word for an association that has just been lost.
            line.abort()
            raise self._broke_off() from None
        except BaseException:
            line.abort()
            raise
        line.release()

    def code(self, status: Dataset) -> int:
        if "Status" in status:
            self._has_answered = True
            return int(status.Status)
        if not self._has_answered and self._aborts_every_query():
            allowed = f"check that it lets {self._caller.title} query and retrieve"
            raise UnsupportedError(f"{self._broke_off()}; {allowed}")
        raise self._broke_off()

    def _studies(self, query: Query, optional: Sequence[str]) -> Iterator[Found]:
        wanted = ("StudyInstanceUID", "StudyDate", "StudyTime", "PatientID", *optional)
        seen, rows = set[int](), 0
        for match in self._matches("STUDY", dict.fromkeys(wanted, "") | query.keys):
            study, day, clock, patient = (text(match, each) for each in wanted[:4])
            count = int(number(match, _COUNT) or 0) or None
            modalities = tuple(filter(None, texts(match, _MODALITIES))) or None
            seen.add(hash((study, patient)))
            rows += 1
            yield Found(study, day_of(day), count, modalities, second=second_of(clock))
        if len(seen) < rows:
            raise self._repeats()

    def _all(self, level: str, keys: dict[str, str]) -> list[Dataset]:
        return self._caller.retry(lambda: list(self._matches(level, keys)))

    def _matches(self, level: str, keys: dict[str, str]) -> Iterator[Dataset]:
        identifier, count = new_item(QueryRetrieveLevel=level, **keys), 0
        with self.association(_FIND, "C-FIND") as line:
            for status, match in line.send_c_find(identifier, _FIND):
                if (code := self.code(status)) in _PENDING and match is not None:
                    count += 1
                    yield match
                elif code >> 8 in _CUT_SHORT or (code and count):
                    said = f"{self._peer} lists only some matches (status {code:04X})"
                    raise CutShortError(f"{said}; raise its limit on results")
                elif code:
                    raise RefusedError(f"{self._peer} refused the query with status {code:04X}")

    def _aborts_every_query(self) -> bool:
        """Orthanc does that to a title that may not query. A passing fault would spare one."""
        began = time.monotonic()
        query = new_item(QueryRetrieveLevel="STUDY", StudyInstanceUID="1.2")
        for _ in range(_ABORTS):
            with self.association(_FIND, "C-FIND") as line:
                answered = [status for status, _ in line.send_c_find(query, _FIND) if status]
            if answered or time.monotonic() - began > self._caller.patience / 2:
                return False
        return True

    def _broke_off(self) -> UnreachableError:
        return UnreachableError(f"{self._peer} broke off without an answer", passing=True)

    def _repeats(self) -> CutShortError:
        """tiny-pacs can send its last match in place of each of the others."""
        return CutShortError(f"{self._peer} repeats a match, so daic cannot be sure of the others")
