import sys
from pathlib import Path

import psutil
import pytest

from daic_plugins import orthanc_hook
from tests.support.checks import assert_faithful
from tests.support.images import NAME, ct, head, image, instance, read, to_bytes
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
        other, report = image(head()), instance("1.2.840.10008.5.1.4.1.1.88.11", "SR")
        assert_faithful(to_bytes(other), upload(web, other), "lossless")
        assert upload(web, report) == to_bytes(report)

        ours = psutil.Process().children(recursive=True)
        (worker,) = [each for each in ours if "daic_plugins.orthanc_hook.worker" in command(each)]
        worker.kill()
        unlucky = ct(head(1))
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
