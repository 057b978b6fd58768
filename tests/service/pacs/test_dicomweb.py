"""DICOMweb servers with faults, as mocks."""

import json
from contextlib import ExitStack
from copy import deepcopy

import pytest
from pydicom import uid

from daic.runtime.isolation import Workers
from daic_service.files.envelope import Decoder, Envelope
from daic_service.net.addresses import Caller, parse_address
from daic_service.net.errors import RefusedError, RequestError
from daic_service.pacs import multipart
from daic_service.pacs.backends import pacs_at
from daic_service.pacs.interface import Instance
from daic_service.pacs.query import Query
from daic_service.pacs.statuses import refusal
from tests.support.hospital import web_server
from tests.support.images import changed, read, save, slices, to_bytes
from tests.support.mock_dicomweb import MockDicomWeb

STUDY = [*slices(2), *slices(1, SeriesInstanceUID="1.2.3.9")]


@pytest.fixture(scope="module")
def workers():
    with Workers() as started:
        yield started


@pytest.fixture
def client(workers, tmp_path):
    with ExitStack() as stack:
        yield lambda server: pacs_at(
            parse_address(stack.enter_context(web_server(server))),
            Caller(),
            Decoder(workers, tmp_path),
        )


def fetched(pacs, folder):
    folder.mkdir()
    assert pacs.look("1.2.3").count == len(STUDY)
    pacs.fetch("1.2.3", folder, lambda _: None)
    return sorted(each.read_bytes() for each in folder.iterdir())


@pytest.mark.parametrize(("includefield", "listed"), [("needed", 3), ("refused", None)])
def test_counts_are_asked_for_or_else_made(client, includefield, listed):
    pacs = client(MockDicomWeb(STUDY, includefield=includefield))
    assert [each.count for each in pacs.find(Query())] == [listed]
    assert pacs.look("1.2.3").count == 3


@pytest.mark.parametrize("habit", [{"deepest": 2}, {"deepest": 3}, {"between": b""}])
def test_a_study_comes_in_whatever_way_the_server_can_send_it(client, habit, tmp_path):
    server = MockDicomWeb(STUDY, **habit)
    assert fetched(client(server), tmp_path / "out") == sorted(server.held.values())


@pytest.mark.parametrize("status", [206, 400, 403, 413, 501, 504])
def test_a_study_that_cannot_be_had_whole_comes_by_series(client, status, tmp_path):
    server = MockDicomWeb(STUDY)
    server.before = lambda method, path, _: path == "/studies/1.2.3" and (status, "text/plain", b"")
    assert fetched(client(server), tmp_path / "out") == sorted(server.held.values())


def test_an_instance_that_cannot_be_had_at_all_is_an_error(client, tmp_path):
    server = MockDicomWeb(STUDY)
    server.before = lambda method, path, _: "?" not in path and (500, "text/plain", b"")
    with pytest.raises(RequestError, match="HTTP 500"):
        fetched(client(server), tmp_path / "out")


@pytest.mark.parametrize("answer", [(202, "text/html", b""), (200, "text/html", b"<p>Log in")])
def test_a_page_for_people_is_no_answer(client, answer):
    pacs = client(lambda *_: answer)
    for ask in (lambda: pacs.look("1.2"), lambda: pacs.locate("1.2", "1.3", "1.4")):
        with pytest.raises(RequestError, match="check the URL"):
            ask()


def test_a_search_ends_though_the_server_ignores_the_offset_and_sends_odd_json(client):
    def answer(*_):
        row = {"0020000D": {"Value": ["1.2"]}, "00080030": None, "00081190": {"Value": next(links)}}
        return 200, "application/dicom+json", json.dumps([row]).encode()

    links = iter(range(5))
    assert [each.uid for each in client(answer).find(Query())] == ["1.2"]


def test_implicit_vr_is_stored_as_explicit_vr(client, tmp_path):
    (source,), server = slices(1), MockDicomWeb()
    source.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
    client(server).store(Envelope.of(save(source, tmp_path / "implicit")))
    (stored,) = map(read, server.held.values())
    assert stored.file_meta.TransferSyntaxUID == uid.ExplicitVRLittleEndian and stored == source


def test_a_refused_duplicate_counts_as_stored_only_if_it_is_the_same(client, tmp_path):
    pacs = client(MockDicomWeb(STUDY))
    pacs.store(Envelope.of(save(STUDY[0], tmp_path / "same")))
    with pytest.raises(RefusedError, match="another instance with this UID"):
        pacs.store(
            Envelope.of(save(changed(deepcopy(STUDY[0]), PatientName="Other"), tmp_path / "other"))
        )


def test_a_rejection_note_that_is_sent_again_is_the_same_bytes(client, tmp_path, time_machine):
    pacs, notes = client(server := MockDicomWeb()), []
    named = [Instance("1.2.3", each.SeriesInstanceUID, each.SOPInstanceUID) for each in STUDY[:2]]
    for n, sibling in enumerate([*STUDY[:2], changed(deepcopy(STUDY[0]), PatientName="Corrected")]):
        time_machine.move_to(1e9 + 1e5 * n)
        pacs.withdraw(named[:: (-1) ** n], Envelope.of(save(sibling, tmp_path / "s")), exact=False)
        notes.append(server.held.popitem())
    assert notes[0] == notes[1] and notes[2][0] != notes[0][0]


def test_the_statuses_of_dcm4chee_are_not_called_a_lack_of_resources():
    assert "retention period" in str(error := refusal(0xA776, "PACS")) and not error.passing
    assert "out of resources" in str(error := refusal(0xA700, "PACS")) and error.passing


def ending_in(tail):
    (source,) = slices(1)
    source.PixelData = source.PixelData[:-2] + tail
    return to_bytes(source)


FILES = [ending_in(b"\r\n"), ending_in(b"\0\n"), ending_in(b"\0\r"), ending_in(b"--")]
HEAD = b"--b0\r\nContent-Type: application/dicom\r\n\r\n"


@pytest.mark.parametrize("size", [1000, 8193, 1 << 20])
@pytest.mark.parametrize(
    ("kind", "first", "head", "after", "last"),
    [
        ('boundary="b0"', b"", HEAD, b"\r\n", b"--b0--\r\n"),
        ("boundary=b0; type=application/dicom", b"A preamble\r\n", HEAD, b"\r\n", b"--b0--\r\nEnd"),
        ("boundary=b0", b"", HEAD, b"", b"--b0--"),
        ("boundary=b0", b"", "--b0\r\nAbout: Schädel\r\n\r\n".encode(), b"\r\n", b"--b0--"),
        ("boundary=b0", b"\n", HEAD.replace(b"\r", b""), b"\n", b"--b0--\n"),
        ("boundary=b0", b"", b"--b0  \r\n\r\n", b"\r\n", b"--b0\r\n"),
        ("boundary=--b0", b"", HEAD, b"\r\n", HEAD + b"\r\n--b0--"),
        ("", b"\r\n", HEAD, b"\r\n", b"--b0\r\nContent-Type: text/plain\r\n\r\nDone\r\n--b0--"),
    ],
)
def test_small_faults_of_multipart_change_no_byte(tmp_path, size, kind, first, head, after, last):
    body = first + b"".join(head + each + after for each in FILES) + last
    chunks = (body[n : n + size] for n in range(0, len(body), size))
    found = multipart.split(chunks, f"multipart/related; {kind}", tmp_path)
    assert [each.read_bytes() for each in found] == FILES


@pytest.mark.parametrize("cut", [3, 100, len(FILES[0])])
def test_an_answer_that_ends_early_gives_nothing(tmp_path, cut):
    head = HEAD.replace(b"\r\n\r\n", b"\r\nContent-Length: %d\r\n\r\n" % len(FILES[0]))
    body = (head + FILES[0] + b"\r\n") * 2
    assert multipart.split([body[:-cut]], "boundary=b0", tmp_path) is None
    assert len(multipart.split([body], "boundary=b0", tmp_path)) == 2
    assert multipart.split([body + b"--b0\r\n"], "boundary=b0", tmp_path, False) is None
