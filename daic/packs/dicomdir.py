"""Whether a DICOMDIR still describes the files that were unpacked beside it."""

from contextlib import suppress
from pathlib import Path

from pydicom import dcmread
from pydicom.filereader import read_file_meta_info

from daic.dicom.reading import parsing
from daic.dicom.values import text, texts
from daic.errors import ImageError

STALE = (
    "it names the transfer syntax that its images had before they were packed, and they come "
    "back uncompressed; make it again after unpacking, for example with DCMTK's dcmmkdir"
)


def is_dicomdir(path: str) -> bool:
    return path.rpartition("/")[2].upper().removesuffix(";1").removesuffix(".") == "DICOMDIR"


def is_stale(dicomdir: Path) -> bool:
    with suppress(ImageError, OSError), parsing():
        for record in dcmread(dicomdir).get("DirectoryRecordSequence", ()):
            name = Path(*texts(record, "ReferencedFileID"))
            named = text(record, "ReferencedTransferSyntaxUIDInFile")
            # Linux shows the names on a CD in lower case.
            for file in (dicomdir.parent / name, dicomdir.parent / str(name).lower()):
                if (
                    named
                    and file.is_file()
                    and read_file_meta_info(file).TransferSyntaxUID != named
                ):
                    return True
    return False
