"""An IHE IOCM rejection note: a Key Object Selection (PS3.3 A.35.4) that withdraws instances."""

import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path

from pydicom import Dataset, uid

from daic.dicom.derivation import element, new_item
from daic.dicom.elements import encode
from daic.dicom.reading import open_source
from daic.dicom.values import text
from daic.dicom.writing import file_meta
from daic.version import __version__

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
    """`sibling` is any object of the study. `uids` has each instance's class and UID."""
    with sibling.open("rb") as file, open_source(file) as source:
        header, study = source.parse(), text(source.header, "StudyInstanceUID")
    # The same instances give the same UID, so that a note that is sent again is one note.
    name, now = repr((title, sorted(uids))), when or datetime.now()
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
        ContentDate=f"{now:%Y%m%d}",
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
