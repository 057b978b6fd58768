"""The node as a destination meets it."""

import io
import json
import ssl

import numpy as np
import pydicom
import pytest
from PIL import Image
from pydicom import uid
from pydicom.pixels import pixel_array
from pynetdicom import AllStoragePresentationContexts

from daic.dicom.expansion import expand
from daic.policy.schema import Policy
from tests.support import peers
from tests.support.checks import assert_same_elements, decoded
from tests.support.images import BUNDLED, ct, head, image, instance, read, through
from tests.support.peers import certificate, context_of, orthanc, scp, storescp
from tests.support.tools import daic, free_port, run, wait_for

RGB = np.stack([(head(n) // 8).astype(np.uint8) for n in range(3)], axis=-1)


def to(port):
    return "--forward", f"PACS@127.0.0.1:{port}"


def test_a_real_series_goes_from_storescu_to_orthanc_and_renders(data, tmp_path):
    sources = sorted((data / "head-ct" / "ge").iterdir())
    plain = [tmp_path / source.name for source in sources]
    for source, target in zip(sources, plain, strict=True):
        run("gdcmconv", "--raw", source, target)
    with (
        orthanc(tmp_path / "orthanc") as (web, port),
        peers.node(tmp_path / "a", *to(port)) as node,
    ):
        run("storescu", "127.0.0.1", node.port, *plain)
        node.delivered()
        rows = {row["result_uid"]: row for row in node.rows()}
        assert [row["action"] for row in rows.values()] == ["lossy"] * len(sources)
        (series,) = web.get("/series?expand").json()
        assert len(series["Instances"]) == len(sources)
        for name in series["Instances"]:
            held = read(web.get(f"/instances/{name}/file").content)
            assert held.file_meta.TransferSyntaxUID == uid.JPEG2000
            assert held == pydicom.dcmread(node.archive / rows[held.SOPInstanceUID]["path"])
            url = f"/instances/{name}/rendered?window-center=40&window-width=80"
            shown = np.array(Image.open(io.BytesIO(web.get(url).content)))
            values = decoded(held) * float(held.RescaleSlope) + float(held.RescaleIntercept)
            assert np.abs(shown - np.clip(values / 80 * 255, 0, 255)).max() <= 4


@pytest.mark.parametrize("accepts", ["+x=", "+xi"])
@pytest.mark.slow
def test_it_decodes_for_a_destination_that_refuses_the_syntax(tmp_path, accepts):
    port, sources = free_port(), [ct(SeriesInstanceUID="1.2.3.5"), image(RGB, photometric="RGB")]
    with storescp(tmp_path / "pacs", port, accepts) as got:
        with peers.node(tmp_path / "archive", *to(port)) as node:
            node.send(*sources)
            node.delivered()
        lossy, colour = (got()[row["result_uid"]] for row in node.rows())
    archived = pydicom.dcmread(node.archive / node.rows()[0]["path"])
    assert not lossy.file_meta.TransferSyntaxUID.is_compressed
    assert lossy.LossyImageCompression == "01"
    assert_same_elements(archived, lossy, {"PixelData"})
    np.testing.assert_array_equal(lossy.pixel_array, decoded(archived))
    assert colour.PhotometricInterpretation == "RGB"
    np.testing.assert_array_equal(colour.pixel_array, RGB)


@pytest.mark.parametrize("syntax", [uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian])
@pytest.mark.parametrize(
    "name",
    [
        "SC_rgb_jpeg_dcmtk.dcm",
        "SC_rgb_rle_16bit_2frame.dcm",
        "SC_rgb_rle_32bit.dcm",
        "examples_ybr_color.dcm",
        "examples_jpeg2k.dcm",
        "JPEG2000.dcm",
        "MR_small_bigendian.dcm",
        "MR_small_jpeg_ls_lossless.dcm",
        "rtdose_expb.dcm",
        "image_dfl.dcm",
    ],
)
def test_what_others_compressed_is_decoded_too(name, syntax):
    path, target = BUNDLED / "test_files" / name, io.BytesIO()
    with path.open("rb") as file:
        expand(file, target, syntax)
    source, result = pydicom.dcmread(path), read(target.getvalue())
    assert result.file_meta.TransferSyntaxUID == syntax
    assert np.abs(result.pixel_array.astype(int) - pixel_array(source)).max() <= 3
    assert result.SOPInstanceUID == source.SOPInstanceUID


@pytest.mark.parametrize("codec", ["htj2k-lossless", "jpeg-ls", "jpeg-lossless"])
def test_colour_comes_back_from_every_lossless_codec(codec):
    decision, stored = through(image(RGB, photometric="RGB"), Policy(lossless_codec=codec))
    expand(io.BytesIO(stored), target := io.BytesIO(), uid.ExplicitVRLittleEndian)
    assert decision.action == "lossless"
    np.testing.assert_array_equal(read(target.getvalue()).pixel_array, RGB)


@pytest.mark.slow
def test_the_queue_outlasts_an_outage_and_a_kill_with_over_128_contexts(tmp_path):
    classes = [each.abstract_syntax for each in AllStoragePresentationContexts][:100]
    sources, port = [instance(each, "OT") for each in classes], free_port()
    with peers.node(tmp_path / "archive", *to(port)) as node:
        assert node.send(*sources) == [0] * 100
        node.settled()
        wait_for(lambda: node.query("SELECT 1 FROM deliveries WHERE attempts"))
    found = json.loads(daic("status", "--archive", node.archive, "--json").stdout)
    assert found["queued"] == 100 and found["stuck"] and not found["running"]
    assert "does not answer" in daic("status", "--archive", node.archive).stdout
    with storescp(tmp_path / "pacs", port, "--promiscuous") as got:
        with peers.node(node.archive, *to(port)) as node:
            node.delivered()
        assert got() == {each.SOPInstanceUID: each for each in sources}


@pytest.mark.slow
def test_a_stuck_object_holds_up_no_other(tmp_path):
    unwanted, failing, fine = instance("1.3.6.1.4.1.99999.7", "OT"), image(head(0)), image(head(1))
    port, answers = free_port(), {failing.SOPInstanceUID: 0xA700, fine.SOPInstanceUID: 0xB000}

    def errors():
        rows = node.query("SELECT error FROM deliveries WHERE delivered_at IS NULL")
        return sorted((row["error"] or "")[-12:] for row in rows)  # Workers finish in any order.

    with (
        scp(port, lambda event: answers[event.request.AffectedSOPInstanceUID], [context_of(fine)]),
        peers.node(tmp_path / "archive", *to(port), config="longest_retry_seconds = 1") as node,
    ):
        node.send(unwanted, failing, fine)
        node.settled()
        wait_for(lambda: errors() == [" status A700", "tax on offer"])
        answers[failing.SOPInstanceUID] = 0
        wait_for(lambda: errors() == ["tax on offer"])


@pytest.mark.slow
def test_tls_to_a_destination_that_checks_and_is_checked(tmp_path):
    ours, theirs = certificate(tmp_path, "node"), certificate(tmp_path, "pacs")
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=ours[0])
    context.load_cert_chain(*theirs)
    context.verify_mode = ssl.CERT_REQUIRED
    config = 'forward_tls = {{ certificate = "node.crt", key = "node.key", ca = "{}.crt" }}'
    source, port, got = image(head()), free_port(), []
    with scp(port, lambda e: got.append(e.dataset) or 0, [context_of(source)], ssl_context=context):
        with peers.node(tmp_path / "archive", *to(port), config=config.format("node")) as node:
            node.send(source)
            wait_for(lambda: "certificates" in node.log.read_text())
            assert got == []
        with peers.node(node.archive, *to(port), config=config.format("pacs")) as node:
            node.delivered()
    assert [each.PixelData for each in got] == [source.PixelData]
