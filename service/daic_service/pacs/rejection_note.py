"""An IHE IOCM rejection note: a Key Object Selection (PS3.3 A.35.4) that withdraws instances."""

import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import date, datetime, time, timedelta
from pathlib import Path

from pydicom import Dataset, uid

from daic.dicom.derivation import element, new_item
from daic.dicom.elements import encode
from daic.dicom.reading import open_source
from daic.dicom.values import text
from daic.dicom.writing import file_meta
from daic.version import __version__
from daic_service.pacs.query import day_of, second_of

#: An archive hides these and refuses them from then on.
QUALITY = ("113001", "Rejected for Quality Reasons")
#: An archive deletes these, and takes them again if they are sent.
EXPIRED = ("113039", "Data Retention Policy Expired")
#: By code, the titles that say that images are wrong. `EXPIRED` speaks only of its sender's copies.
REJECTIONS = dict(
    [
        QUALITY,
        ("113037", "Rejected for Patient Safety Reasons"),
        ("113038", "Incorrect Modality Worklist Entry"),
    ]
)
#: The Patient and General Study modules' attributes of types 1 and 2.
_COPIED = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex", "StudyInstanceUID"),
    *("StudyDate", "StudyTime", "ReferringPhysicianName", "StudyID", "AccessionNumber"),
)
_IF_PRESENT = ("SpecificCharacterSet", "IssuerOfPatientID")


@contextmanager
def written(
    sibling: Path,
    series: str,
    uids: Sequence[tuple[str, str]],
    title: tuple[str, str],
    when: datetime | None = None,
) -> Iterator[Path]:
    """`sibling` is any object of the study. `uids` has each instance's class and UID.

    A note that is sent again must be the same bytes, or dcm4chee refuses it. So without `when` it
    has the date and time of the study, and its UID is a digest of all that it says.
    """
    with sibling.open("rb") as file, open_source(file) as source:
        header, study = source.parse(), text(source.header, "StudyInstanceUID")
        day, second = (text(source.header, each) for each in ("StudyDate", "StudyTime"))
        about = [text(source.header, each) for each in (*_COPIED, *_IF_PRESENT)]
    midnight = datetime.combine(day_of(day) or date(1970, 1, 1), time())
    now, uids = when or midnight + timedelta(seconds=second_of(second) or 0), sorted(uids)
    name = repr((title, series, uids, about, str(now), __version__))
    own = [f"2.25.{uuid.uuid5(uuid.NAMESPACE_OID, each + name).int}" for each in "is"]
    references = [new_item(ReferencedSOPClassUID=c, ReferencedSOPInstanceUID=u) for c, u in uids]
    evidence = new_item(SeriesInstanceUID=series, ReferencedSOPSequence=references)
    note = new_item(
        SOPClassUID=uid.KeyObjectSelectionDocumentStorage,
        SOPInstanceUID=own[0],
        SeriesInstanceUID=own[1],
        Modality="KO",
        SeriesNumber=9999,
        InstanceNumber=1,
        Manufacturer="daic",
        SoftwareVersions=__version__,
        ReferencedPerformedProcedureStepSequence=[],
        ContentDate=f"{now.year:04}{now:%m%d}",
        ContentTime=f"{now:%H%M%S}",
        CurrentRequestedProcedureEvidenceSequence=[
            new_item(StudyInstanceUID=study, ReferencedSeriesSequence=[evidence])
        ],
        ValueType="CONTAINER",
        ConceptNameCodeSequence=[
            new_item(CodeValue=title[0], CodingSchemeDesignator="DCM", CodeMeaning=title[1])
        ],
        ContinuityOfContent="SEPARATE",
        ContentTemplateSequence=[new_item(MappingResource="DCMR", TemplateIdentifier="2010")],
        ContentSequence=[
            new_item(RelationshipType="CONTAINS", ValueType="IMAGE", ReferencedSOPSequence=[each])
            for each in references
        ],
    )
    elements = dict(note.items())
    for keyword in (*_COPIED, *_IF_PRESENT):  # As bytes, whatever their character set.
        empty = element(keyword, None)
        if empty.tag in header or keyword in _COPIED:
            elements[empty.tag] = dict(header.items()).get(empty.tag, empty)
    with tempfile.NamedTemporaryFile() as target:
        target.write(file_meta(Dataset(), note.SOPClassUID, own[0], uid.ExplicitVRLittleEndian))
        target.write(encode(Dataset(elements)))
        target.flush()
        yield Path(target.name)
