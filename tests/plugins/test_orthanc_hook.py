import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest

from daic_plugins import orthanc_hook
from tests.support.checks import assert_faithful
from tests.support.images import NAME, air, ct, head, image, instance, read, to_bytes
from tests.support.peers import orthanc, send

SCRIPT = str(Path(orthanc_hook.__file__).with_name("daic_orthanc.py"))


def upload(web, dataset):
    name = web.post("/instances", content=to_bytes(dataset)).json()["ID"]
    return web.get(f"/instances/{name}/file").content


@pytest.mark.slow
def test_inside_a_real_orthanc(tmp_path):
    with orthanc(tmp_path / "o", PythonScript=SCRIPT, Daic={"Python": sys.executable}) as running:
        web, port = running
        scanned = ct()
        assert send(port, scanned) == [0]
        (name,) = web.get("/instances").json()
        assert_faithful(to_bytes(scanned), web.get(f"/instances/{name}/file").content, "lossy")
        assert web.get(f"/instances/{name}/preview").content.startswith(b"\x89PNG")
        other, report = (
            image(head(), SeriesInstanceUID="1.5"),
            instance("1.2.840.10008.5.1.4.1.1.88.11", "SR"),
        )
        assert_faithful(to_bytes(other), upload(web, other), "lossless")
        assert upload(web, report) == to_bytes(report)

        ours = psutil.Process().children(recursive=True)
        (worker,) = [each for each in ours if "daic_plugins.orthanc_hook.worker" in command(each)]
        worker.kill()
        unlucky = ct(head(1), SeriesInstanceUID="1.6")
        assert upload(web, unlucky) == to_bytes(unlucky)
        assert read(upload(web, ct(head(2)))).LossyImageCompression == "01"
    assert NAME not in (tmp_path / "o/log").read_text()


def command(process):
    return process.cmdline() if process.status() != "zombie" else []


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"Python": "/no/such/python"}, "Daic.Python"),
        ({"Python": sys.executable, "Policy": "germna"}, "did you mean 'german'"),
        ({"Python": sys.executable, "Timeout": 0.001}, "worker failed"),
    ],
)
@pytest.mark.slow
def test_any_error_keeps_the_original(tmp_path, settings, message):
    with orthanc(tmp_path / "o", PythonScript=SCRIPT, Daic=settings) as (web, _):
        source = ct()
        assert upload(web, source) == to_bytes(source)
    assert message in (tmp_path / "o/log").read_text()


@pytest.mark.slow
def test_a_series_is_of_one_kind_and_an_edit_loses_nothing(tmp_path):
    def held(series):
        found = web.post("/tools/find", json={"Level": "Instance", "Query": series}).json()
        return [read(web.get(f"/instances/{name}/file").content) for name in found]

    policy = tmp_path / "policy.toml"
    policy.write_text('[[rules]]\nname = "a"\nmatch.description = "exact"\naction = "lossless"')
    settings = {"Python": sys.executable, "Policy": str(policy)}
    with orthanc(tmp_path / "o", PythonScript=SCRIPT, Daic=settings) as (web, port):
        slices = [ct(air()), ct(head(1)), ct(head(2), ImageType=["ORIGINAL", "", "LOCALIZER"])]
        with ThreadPoolExecutor(2) as senders:
            assert list(senders.map(lambda each: send(port, each), slices[:2])) == [[0]] * 2
        send(port, slices[2], slices[1])
        assert [each.ImageType[0] for each in held({})] == ["DERIVED"] * 3

        study = {"StudyInstanceUID": "1.7", "SeriesInstanceUID": "1.7.1", "PatientID": "7"}
        exact = [ct(head(3), SeriesDescription="exact", **study), ct(head(4), **study)]
        assert [read(upload(web, each)).SOPInstanceUID for each in exact] == [
            each.SOPInstanceUID for each in exact
        ]
        (name,) = web.post(
            "/tools/find", json={"Level": "Study", "Query": {"PatientID": "7"}}
        ).json()
        edit = {"Replace": {"SeriesDescription": "edited"}, "KeepSource": False}
        assert web.post(f"/studies/{name}/modify", json=edit).status_code == 200
        edited = held({"SeriesDescription": "edited"})
        assert {each.pixel_array.tobytes() for each in edited} == {e.PixelData for e in exact}
