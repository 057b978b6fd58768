"""Packing to S3 on loopback against packing to a folder, and its memory at ten times the input."""

from pathlib import Path

from benchmarks.measuring import as_new_study, seconds_and_peak_mb, show, uncompressed
from tests.support.s3_server import s3_server
from tests.support.tools import DAIC

_SERIES, _SLICES = 4, 12


def run(folder: Path) -> None:
    sources = uncompressed("ge", folder / "sources")
    for n in range(10 * _SERIES):
        as_new_study(sources, folder / "all" / f"{n // _SERIES}" / f"{n}", _SLICES)
    rows: list[list[object]] = [["slices", "to", "slices a second", "of the folder's", "peak MB"]]
    with s3_server() as s3:
        for source, count in ((folder / "all/0", _SERIES), (folder / "all", 10 * _SERIES)):
            places = {"folder": folder / f"packs-{count}", "S3": f"s3://{s3.bucket()}/packs"}
            found = {
                name: seconds_and_peak_mb([*DAIC, "pack", source, "-o", place])
                for name, place in places.items()
            }
            for name, (taken, peak) in found.items():
                rate, share = count * _SLICES / taken, found["folder"][0] / taken
                rows.append([count * _SLICES, name, f"{rate:.1f}", f"{share:.2f}", f"{peak:.0f}"])
    show("Packing to object storage", rows)
