"""Finds the patients, studies, series or instances that an identifier asks for (PS3.4 C.4.1)."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from pydicom import Dataset
from pynetdicom.events import Event

from daic.dicom.reading import parsing
from daic.errors import ImageError
from daic_service.node.folders import Archive
from daic_service.node.ledger import Ledger
from daic_service.node.query.catalog import IMAGE, PATIENT, SERIES, STUDY, Attributes, Catalog
from daic_service.node.query.indexer import values_of
from daic_service.node.query.matching import IdentifierError, is_literal, matcher
from daic_service.node.query.offer import Offered, offer

PATIENT_ROOT, STUDY_ROOT = (f"1.2.840.10008.5.1.4.1.2.{n}" for n in (1, 2))
#: From the top down: each level's unique key, the other keys that it matches, and its counts.
LEVELS = {
    "PATIENT": (*PATIENT,),
    "STUDY": ("StudyInstanceUID", *STUDY, "ModalitiesInStudy", "SOPClassesInStudy"),
    "SERIES": ("SeriesInstanceUID", *SERIES),
    "IMAGE": ("SOPInstanceUID", "SOPClassUID", *IMAGE),
}
_FROM_THE_LEDGER = ("ModalitiesInStudy", "SOPClassesInStudy")


class Identifier:
    def __init__(self, dataset: Dataset, *, patient_root: bool, unique_only: bool = False) -> None:
        """A retrieval goes by the unique keys alone (C.4.2.3.1). An issuer is part of an ID."""
        try:
            with parsing():
                #: The values of each key that the request has.
                self.keys = {each.keyword: values_of(each.value) for each in dataset}
        except ImageError:
            raise IdentifierError("the identifier cannot be read") from None
        self.level = "".join(self.keys.pop("QueryRetrieveLevel", ())).upper()
        levels = list(LEVELS)
        if self.level not in levels[not patient_root :]:
            raise IdentifierError("the Query/Retrieve Level is missing or not of this model")
        self.unique_key = LEVELS[self.level][0]
        above = levels[: levels.index(self.level) + 1]
        #: Of its level, and of those above it in its model.
        self.unique_keys = [LEVELS[level][0] for level in above[not patient_root :]]
        wanted = [key for level in above for key in LEVELS[level] if key in self.keys]
        if unique_only:
            wanted = [key for key in wanted if key in (*self.unique_keys, *PATIENT[:2])]
        self._tests = {k: test for k in wanted if (test := matcher(k, self.keys[k]))}
        self.literal = {k: self.keys[k] for k in self._tests if is_literal(k, self.keys[k])}

    @classmethod
    def of(cls, event: Event, *, unique_only: bool = False) -> "Identifier":
        try:
            with parsing():
                dataset = event.identifier
        except ImageError:
            raise IdentifierError("the identifier cannot be read") from None
        is_patient_root = event.context.abstract_syntax.startswith(f"{PATIENT_ROOT}.")
        return cls(dataset, patient_root=is_patient_root, unique_only=unique_only)

    def matches(self, found: Attributes, keywords: Iterable[str]) -> bool:
        return all(self._tests[key](found.get(key, "")) for key in keywords if key in self._tests)


class Search:
    def __init__(self, archive: Archive, ledger: Ledger, catalog: Catalog) -> None:
        self._archive, self._ledger, self._catalog = archive, ledger, catalog

    def matches(self, wanted: Identifier) -> Iterator[tuple[Attributes, list[Offered]]]:
        """Each match at the identifier's level, and the instances under it."""
        if wanted.level == "PATIENT":
            yield from self._patients(wanted)
            return
        for study, members in self._studies(wanted):
            if wanted.level == "STUDY":
                yield study, members
                continue
            for series, part in self._series(wanted, study, members):
                if wanted.level == "SERIES":
                    yield series, part
                else:
                    yield from self._instances(wanted, series, part)

    def members(self, wanted: Identifier) -> tuple[list[Offered], list[str]]:
        """What a retrieval gets, and the UID of each thing that it asks for in vain.

        Above the instance's level those UIDs are empty.
        """
        if not (asked := wanted.literal.get(key := wanted.unique_key)):
            raise IdentifierError(f"{key} must be given, with no wildcard")
        matches = list(self.matches(wanted))
        if key == "PatientID" and len(matches) > len({found[key] for found, _ in matches}):
            raise IdentifierError("that ID has several issuers; retrieve each study instead")
        missing = sorted(set(asked) - {found[key] for found, _ in matches})
        lacking = missing if wanted.level == "IMAGE" else [""] * len(missing)
        return [each for _, members in matches for each in members], lacking

    def _patients(self, wanted: Identifier) -> Iterator[tuple[Attributes, list[Offered]]]:
        """A patient has the name that the newest of their studies has."""
        patients: dict[tuple[str, str], list[Attributes]] = defaultdict(list)
        for study in self._catalog.studies(wanted.literal):
            if wanted.matches(study, PATIENT):
                patients[study["PatientID"], study["IssuerOfPatientID"]].append(study)
        for studies in patients.values():
            if members := [each for study in studies for each in self._offered(study)]:
                found = {key: studies[-1][key] for key in PATIENT}
                yield found | _counts("Patient", members, ("Studies", "Series")), members

    def _studies(self, wanted: Identifier) -> Iterator[tuple[Attributes, list[Offered]]]:
        literal = dict(wanted.literal)
        if "StudyInstanceUID" not in literal and (owners := self._owners(wanted)) is not None:
            literal["StudyInstanceUID"] = owners
        for study in self._catalog.studies(literal):
            early = (*PATIENT, *(key for key in LEVELS["STUDY"] if key not in _FROM_THE_LEDGER))
            if wanted.matches(study, early) and (members := self._offered(study)):
                series = self._catalog.series(study["StudyInstanceUID"])
                own = (series.get(uid, {}) for uid in {e.row.series_uid for e in members})
                study |= _counts("Study", members, ("Series",))
                study["ModalitiesInStudy"] = _joined(each.get("Modality", "") for each in own)
                study["SOPClassesInStudy"] = _joined(each.row.sop_class for each in members)
                if wanted.matches(study, _FROM_THE_LEDGER):
                    yield study, members

    def _owners(self, wanted: Identifier) -> list[str] | None:
        """Many callers leave out the UIDs of the levels above, though the standard needs them."""
        matching = self._ledger.objects.matching
        if uids := wanted.literal.get("SOPInstanceUID"):
            return [row.study_uid for uid in uids for row in matching(None, None, uid)]
        if uids := wanted.literal.get("SeriesInstanceUID"):
            return [row.study_uid for uid in uids for row in matching(None, uid, None)]
        return None

    def _series(
        self, wanted: Identifier, study: Attributes, members: list[Offered]
    ) -> Iterator[tuple[Attributes, list[Offered]]]:
        known, parts = self._catalog.series(study["StudyInstanceUID"]), defaultdict(list)
        for each in members:
            parts[each.series].append(each)
        for uid, part in parts.items():
            own = dict.fromkeys(SERIES, "") | known.get(part[0].row.series_uid, {})
            series = study | own | {"SeriesInstanceUID": uid} | _counts("Series", part, ())
            if wanted.matches(series, LEVELS["SERIES"]):
                yield series, part

    def _instances(
        self, wanted: Identifier, series: Attributes, members: list[Offered]
    ) -> Iterator[tuple[Attributes, list[Offered]]]:
        for each in members:
            found = series | {"SOPInstanceUID": each.uid, "SOPClassUID": each.row.sop_class}
            if wanted.matches(found, ["SOPInstanceUID"]):
                found |= dict.fromkeys(IMAGE, "") | self._catalog.instance(each.row)
                if wanted.matches(found, LEVELS["IMAGE"]):
                    yield found, [each]

    def _offered(self, study: Attributes) -> list[Offered]:
        rows = self._ledger.objects.matching(study["StudyInstanceUID"], None, None)
        return offer(rows, self._archive)


def _counts(level: str, members: Sequence[Offered], below: Sequence[str]) -> Attributes:
    uids = {
        "Studies": lambda each: each.row.study_uid,
        "Series": lambda each: each.series,
        "Instances": lambda each: each.uid,
    }
    return {
        f"NumberOf{level}Related{name}": str(len(set(map(uids[name], members))))
        for name in (*below, "Instances")
    }


def _joined(values: Iterable[str]) -> str:
    return "\\".join(sorted(set(values) - {""}))
