"""`daic migrate` against `daic compress`, and its memory at ten times the studies."""

import time
from pathlib import Path

from benchmarks.measuring import DAIC, as_new_study, seconds_and_peak_mb, show, uncompressed
from tests.support.peers import orthanc

_STUDIES = 4


def run(folder: Path) -> None:
    sources = uncompressed("ge", folder / "ge")
    rows = [["", "slices", "seconds", "rate, × compress", "peak MB"]]
    for studies in (_STUDIES, 10 * _STUDIES):
        place = folder / str(studies)
        for n in range(studies):
            as_new_study(sources, place / "in" / str(n))
        settings = {"StableAge": 1, "DicomWeb": {"Enable": True}, "DicomAlwaysAllowFind": True}
        with orthanc(place / "orthanc", DicomAlwaysAllowGet=True, **settings) as (web, port):
            for path in (place / "in").rglob("*.dcm"):
                web.post("/instances", content=path.read_bytes())
            time.sleep(2)
            base, peak = seconds_and_peak_mb([*DAIC, "compress", place / "in", "-o", place / "out"])
            found = {"compress": (base, peak)}
            ways = {
                "REST to a folder": [f"orthanc+{web.base_url}", "--to", place / "a"],
                "DICOMweb to a folder": [f"{web.base_url}/dicom-web", "--to", place / "b"],
                "C-GET to a folder": [f"ORTHANC@127.0.0.1:{port}", "--to", place / "c"],
                "--replace": [f"orthanc+{web.base_url}", "--replace"],
            }
            for name, way in ways.items():
                found[name] = seconds_and_peak_mb([*DAIC, "migrate", *way, "--state", place / name])
        slices = f"{studies * len(sources):,}"
        rows += [
            [n, slices, f"{s:.1f}", f"{base / s:.2f}", f"{mb:.0f}"] for n, (s, mb) in found.items()
        ]
    show("With Orthanc on the same cores", rows)
