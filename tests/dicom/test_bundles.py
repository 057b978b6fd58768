"""Telling an archive of DICOM files by its content."""

import bz2
import gzip
import io
import lzma
import os
import tarfile
import zipfile

import pytest

from daic.dicom import bundles
from tests.support.images import ct, head, to_bytes

DICOM, TEXT = to_bytes(ct(head(0, (8, 8)))), b"Notes on the study.\n" * 60


def _zip(*members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.mkdir("study")
        for index, member in enumerate(members):
            archive.writestr(f"study/{index}", member)
    return file.getvalue()


def _tar(*members):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w") as archive:
        for index, member in enumerate(members):
            entry = tarfile.TarInfo(f"study/{index}")
            entry.size = len(member)
            archive.addfile(entry, io.BytesIO(member))
    return file.getvalue()


@pytest.fixture
def holds(tmp_path):
    def check(content):
        (path := tmp_path / "no-suffix").write_bytes(content)
        found = bundles.holds_dicom(path)
        assert list(tmp_path.iterdir()) == [path]
        return found

    return check


PACKERS = {
    "zip": lambda last: _zip(TEXT, last),
    "tar": lambda last: _tar(TEXT, last),
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "tar.gz": lambda last: gzip.compress(_tar(TEXT, last)),
    "zip in a tar": lambda last: _tar(TEXT, _zip(last)),
    "gz in a zip": lambda last: _zip(TEXT, gzip.compress(last)),
}


@pytest.mark.parametrize("kind", PACKERS)
def test_an_archive_is_told_by_what_it_holds(kind, holds):
    assert holds(PACKERS[kind](DICOM))
    assert holds(PACKERS[kind](DICOM[132:]))
    assert not holds(PACKERS[kind](TEXT))


@pytest.mark.parametrize("content", [b"", TEXT, DICOM, b"PK\3\4" + DICOM[4:]], ids=range(4))
def test_other_files_are_not_archives(content, holds):
    assert not holds(content)


def test_what_cannot_be_looked_through_may_hold_dicom(holds):
    locked = bytearray(_zip(TEXT))
    locked[locked.rindex(b"PK\1\2") + 8] |= 1
    nested = TEXT
    for _ in range(8):
        nested = _zip(nested)
    assert holds(locked)
    assert holds(nested)
    assert holds(_zip(TEXT)[:-30])
    assert holds(_tar(TEXT, TEXT).replace(b"study/1", b"study/?"))
    assert holds(b"7z\xbc\xaf\x27\x1c" + bytes(40))


@pytest.mark.parametrize(("limit", "value"), [("_MOST_BYTES", 1 << 19), ("_MOST_FILES", 2)])
def test_the_search_gives_up_at_its_limits(limit, value, holds, monkeypatch):
    archive = gzip.compress(_tar(b" " * (1 << 20), TEXT, TEXT))
    assert not holds(archive)
    monkeypatch.setattr(bundles, limit, value)
    assert holds(archive)


def test_a_pipe_or_a_missing_file_is_not_opened(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    assert not bundles.holds_dicom(tmp_path / "pipe")
    assert not bundles.holds_dicom(tmp_path / "missing")
