"""`daic migrate` with servers that fail, throttle and restrict it."""

import subprocess
from datetime import date

import pytest
from pydicom import uid
from pynetdicom import AE, build_context, evt
from pynetdicom.sop_class import (
    StudyRootQueryRetrieveInformationModelFind,
    StudyRootQueryRetrieveInformationModelMove,
)

from daic import __version__
from daic.runtime.isolation import Workers
from daic_service.files.envelope import Decoder
from daic_service.net.addresses import Caller, parse_address
from daic_service.pacs.backends import pacs_at
from tests.support import peers
from tests.support.flaky_proxy import FAULTS, flaky_proxy
from tests.support.hospital import (
    OPEN,
    Proxy,
    by_uid,
    in_folder,
    load,
    lossy_count,
    orthanc,
    rest,
    steady,
    web_server,
)
from tests.support.images import changed, item, slices, to_bytes
from tests.support.mock_dicomweb import MockDicomWeb
from tests.support.peers import held_by
from tests.support.tiny_pacs import tiny_pacs
from tests.support.tools import DAIC, background, daic, free_port, records, tree

slow = pytest.mark.slow


def archive(count):
    return [
        each
        for n in range(count)
        for each in slices(
            2,
            StudyInstanceUID=f"1.5.{n}",
            SeriesInstanceUID=f"1.5.{n}.1",
            StudyDate=f"{1990 + n}0101",
        )
    ]


@slow
def test_thirty_studies_through_a_failing_gateway_give_what_a_clean_run_gives(tmp_path):
    sources = archive(30)
    with orthanc(tmp_path / "a", **OPEN) as (web, _), orthanc(tmp_path / "b", **OPEN) as (other, _):
        load(web, sources)
        steady(web)
        daic("migrate", rest(web), "--to", tmp_path / "clean", "--state", tmp_path / "s0")
        assert lossy_count(clean := in_folder(tmp_path / "clean")) == 60
        with flaky_proxy(web, seed=1) as one, flaky_proxy(other, seed=2, token_seconds=2) as two:
            login = ("--credentials", one.login(tmp_path / "one"))
            to = ("--to", f"{two.url}/dicom-web", "--to-credentials", two.login(tmp_path / "two"))
            copied = daic(
                "migrate", f"{one.url}/dicom-web", *login, *to, "--state", tmp_path / "s1"
            )
            assert held_by(other) == clean
            place = ("--replace", "--state", tmp_path / "s2", "--quota", "none", "--json")
            replaced = daic("migrate", f"orthanc+{one.url}", *login, *place)
            assert held_by(web) == clean and len(web.get("/instances").json()) == 60
    assert in_folder(tmp_path / "s2/originals") == by_uid(sources)
    assert all("Studies: 30 done." in each.stderr for each in (copied, replaced))
    assert 0.17 < sum(one.counts[each] for each in FAULTS) / one.counts["requests"] < 0.23
    assert one.counts["expired"] and two.counts["expired"]
    written = [copied.stderr, replaced.stderr, replaced.stdout, tree(tmp_path / "s2")]
    assert "secret-" not in str(written)


@slow
def test_an_outage_pauses_the_run_and_a_bad_study_fails_alone(tmp_path):
    with orthanc(tmp_path / "o") as (web, _), web_server(proxy := Proxy(web)) as url:
        bad = load(web, archive(4))[2]["ID"]
        steady(web)
        command = ("migrate", f"orthanc+{url}", "--replace", "--state", tmp_path / "s")
        proxy.fail_from("DELETE", 2, status=503)
        with background([*DAIC, *command], stderr=subprocess.PIPE, text=True) as process:
            assert "HTTP 503" in next(line for line in process.stderr if "keeps trying for" in line)
            proxy.fault = lambda method, path, body: 403 if bad in path else None
            rest_of_it = process.stderr.read()
            assert process.wait() == 1
        assert "The run continues" in rest_of_it and "3 done, 1 not finished" in rest_of_it, (
            rest_of_it
        )
        proxy.mend()
        daic(*command)
        assert lossy_count(held_by(web)) == 8 == len(web.get("/instances").json())


@slow
def test_a_deletion_that_is_tried_again_is_compared_again(tmp_path):
    (source,) = slices(1)
    with (
        orthanc(tmp_path / "o", OverwriteInstances=True) as (web, _),
        web_server(proxy := Proxy(web)) as url,
    ):
        (stored,) = load(web, [source])
        steady(web)

        def correct_meanwhile(method, path, body):
            if (method, path) != ("DELETE", stored["Path"]):
                return None
            proxy.mend()
            web.post("/instances", content=to_bytes(changed(source, PatientName="Right^Name")))
            return 503

        proxy.fault = correct_meanwhile
        daic("migrate", f"orthanc+{url}", "--replace", "--state", tmp_path / "s")
        assert [each.PatientName for each in held_by(web).values()] == ["Right^Name"]


@slow
def test_a_login_that_may_only_get_makes_an_estimate_that_says_what_it_is_of(tmp_path):
    with orthanc(tmp_path / "o") as (web, _), web_server(proxy := Proxy(web)) as url:
        load(web, archive(3))
        proxy.fault = lambda method, path, body: None if method == "GET" else 403
        command = ("migrate", f"orthanc+{url}", "--dry-run", "--since", "1991-01-01")
        assert len(records(*command, "--replace")) == 4
        daic(*command, "--modality", "ct", "--sample", 2, "--report", tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text()
    selection = "studies dated 1991-01-01 or later, with CT"
    for fact in (url, str(date.today()), selection, "default", f"daic {__version__}", "CT, head"):
        assert fact in page


@slow
def test_a_second_run_downloads_nothing_where_counts_must_be_asked_for(tmp_path):
    with web_server(server := MockDicomWeb(archive(3))) as url:
        command = ("migrate", url, "--to", tmp_path / "to", "--state", tmp_path / "s")
        assert len(records(*command)) == 6 and server.downloads == 3
        assert records(*command) == [] and server.downloads == 3
        server.before = lambda method, path, _: "StudyInstanceUID" in path and (204, "", b"")
        assert "3 no longer found" in daic("migrate", url, "--dry-run", status=1).stderr


@slow
def test_tiny_pacs_gives_every_study_by_either_protocol(tmp_path):
    sources = archive(3)
    with tiny_pacs(tmp_path / "t") as addresses:
        port = parse_address(addresses[0]).port
        assert set(peers.send(port, *sources, ae_title="TINY_PACS")) == {0}
        for n, address in enumerate(addresses):
            flags = ("--to", tmp_path / f"to{n}", "--state", tmp_path / f"s{n}")
            daic("migrate", address, *flags, "--since", "1990-01-01")
            assert lossy_count(in_folder(tmp_path / f"to{n}")) == 6


def test_a_move_takes_an_exact_syntax_and_goes_by_series_if_it_must(tmp_path):
    (source,), back, port = slices(1), free_port(), free_port()
    offer = [build_context(source.SOPClassUID, [uid.JPEGBaseline8Bit, uid.ExplicitVRLittleEndian])]

    def find(event):
        yield 0xFF00, item(SeriesInstanceUID=source.SeriesInstanceUID, Modality="CT")

    def move(event):
        yield "127.0.0.1", back, {"contexts": offer, "ae_title": "DAIC"}
        yield 1
        yield (
            (0xFF00, source) if event.identifier.QueryRetrieveLevel == "SERIES" else (0xC000, None)
        )

    entity = AE("PACS")
    entity.add_supported_context(StudyRootQueryRetrieveInformationModelFind)
    entity.add_supported_context(StudyRootQueryRetrieveInformationModelMove)
    handlers = [(evt.EVT_C_FIND, find), (evt.EVT_C_MOVE, move)]
    server = entity.start_server(("127.0.0.1", port), False, evt_handlers=handlers)
    try:
        address, decoder = parse_address(f"PACS@127.0.0.1:{port}"), Decoder(Workers(), tmp_path)
        pacs_at(address, Caller(), decoder, ("127.0.0.1", back)).fetch("1.2.3", tmp_path, int)
    finally:
        server.shutdown()
    (file,) = tmp_path.iterdir()
    assert file.read_bytes().endswith(source.PixelData)
