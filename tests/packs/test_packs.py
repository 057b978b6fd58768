"""`daic pack` and `daic unpack`."""

import hashlib
import json
import lzma
import os
import random
import re
import zipfile
from copy import deepcopy

import imagecodecs
import numpy as np
import pydicom
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from pydicom.fileset import FileSet

from benchmarks import directional
from daic.packs import lifting, planes
from daic.packs.manifest import PackError
from daic.packs.reader import Pack
from daic.packs.writer import write_pack
from tests.support.checks import assert_same_elements
from tests.support.images import BUNDLED, changed, ct, enhanced_ct, head, save, slices
from tests.support.tools import compress, daic, records, tree

VOLUMES = arrays(
    np.int32, array_shapes(min_dims=3, max_dims=3, max_side=9), elements=st.integers(-32768, 32767)
)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(VOLUMES, st.integers(0, 3), st.sampled_from(["jxl", "jls", "j2k"]))
def test_any_slab_comes_back(volume, levels, coder):
    np.testing.assert_array_equal(lifting.inverse(lifting.forward(volume, levels), levels), volume)
    method = planes.Method(coder, levels if planes.fits(volume, levels) else 0)
    back = planes.decode(list(planes.encode(volume, method)), method, volume.shape[1:])
    np.testing.assert_array_equal(back, volume)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(VOLUMES, st.tuples(*[st.integers(0, 2)] * 3))
def test_directional_lifting_is_reversible(volume, levels):
    np.testing.assert_array_equal(directional.inverse(*directional.forward(volume, levels)), volume)


def test_directional_lifting_follows_a_slanted_pattern():
    rows, columns = np.ogrid[:64, :64]
    stripes = ((rows + columns) % 7 * 100).astype(np.int32)[None]
    straight, bent = (
        directional.forward(stripes, (0, 1, 0), adaptive=each)[0] for each in (False, True)
    )
    assert not bent[0, 33:-1, 1:-1].any() and straight[0, 32:].any()


def packed(folder, datasets):
    sources = [
        (save(each, folder / "in" / f"{n:02}.dcm"), f"a/{n:02}.dcm")
        for n, each in enumerate(datasets)
    ]
    return write_pack(sources, folder / "packs", "s").path


def test_every_file_comes_back_under_its_own_path(tmp_path):
    source = tmp_path / "in"
    for n, each in enumerate(slices(5)):
        save(each, source / "ct" / f"é {n}")
    save(enhanced_ct([head(n, (40, 48)) for n in range(35)], [0] * 35), source / "enhanced.dcm")
    names = (
        "MR_small_bigendian",
        "MR_small_RLE",
        "MR_truncated",
        "SC_rgb_jpeg_dcmtk",
        "image_dfl",
        "rtplan",
    )
    for name in names:
        (source / name).write_bytes((BUNDLED / f"test_files/{name}.dcm").read_bytes())
    (source / "notes-\udcff.txt").write_text("not DICOM")
    (source / "empty").touch()
    before = tree(source)
    made = records("pack", source, "-o", tmp_path / "packs")
    assert sum(each["files"] for each in made) == len(before) and tree(source) == before
    assert all(each["resumed"] for each in records("pack", source, "-o", tmp_path / "packs"))
    daic("pack", tmp_path / "packs", "--verify")
    daic("unpack", tmp_path / "packs", "-o", tmp_path / "out")
    after = tree(tmp_path / "out")
    assert [name for name in before if before[name] != after[name]] == ["MR_small_RLE"]
    rle, plain = (pydicom.dcmread(each / "MR_small_RLE") for each in (source, tmp_path / "out"))
    assert_same_elements(rle, plain, {"PixelData"})
    np.testing.assert_array_equal(rle.pixel_array, plain.pixel_array)
    (tmp_path / "out/empty").write_text("mine")
    assert (
        "different file"
        in daic("unpack", tmp_path / "packs", "-o", tmp_path / "out", status=1).stderr
    )
    assert "inside the input" in daic("pack", source, "-o", source / "x", status=2).stderr


def test_the_documented_format_is_enough_for_another_reader(tmp_path):
    """Alike slices, so that it lifts across them."""
    path = packed(
        tmp_path, [ct(head(0, (64, 64)) + np.int16(n), InstanceNumber=n) for n in range(7)]
    )
    with zipfile.ZipFile(path) as pack:
        manifest = json.loads(pack.read("manifest.json"))
        (slab,), headers = manifest["slabs"], lzma.decompress(pack.read("slab-0/headers.xz"))
        decode = {
            "jxl": imagecodecs.jpegxl_decode,
            "jls": imagecodecs.jpegls_decode,
            "j2k": imagecodecs.jpeg2k_decode,
        }
        bands = [
            decode[slab["coder"]](pack.read(f"slab-0/{n}.{slab['coder']}")).astype(int) + offset
            for n, offset in enumerate(slab["offsets"])
        ]

    def undo(bands, levels):
        if not levels or len(bands) < 2:
            return bands
        low, high = undo(bands[: (len(bands) + 1) // 2], levels - 1), bands[(len(bands) + 1) // 2 :]
        even = [
            e - ((high[max(i - 1, 0)] + high[min(i, len(high) - 1)] + 2) >> 2)
            for i, e in enumerate(low)
        ]
        odd = [h + ((even[i] + even[min(i + 1, len(even) - 1)]) >> 1) for i, h in enumerate(high)]
        return [(even, odd)[i % 2][i // 2] for i in range(len(bands))]

    assert slab["levels"]
    for file in manifest["files"]:
        at, head_, tail, first = (file["pixels"][key] for key in ("at", "head", "tail", "first"))
        frame = undo(bands, slab["levels"])[first].astype(slab["sample"]).tobytes()
        data = headers[at : at + head_] + frame + headers[at + head_ :][:tail]
        assert hashlib.sha256(data).hexdigest() == file["sha256"]


def test_damage_anywhere_costs_no_more_than_its_slab(tmp_path):
    path = packed(tmp_path, [ct(head(n, (24, 24)), InstanceNumber=n) for n in range(40)])
    sound, chance = path.read_bytes(), random.Random(16)
    places = [10, 60, len(sound) - 8, len(sound) - 200, *chance.sample(range(len(sound)), 25)]
    for n, at in enumerate(places):
        path.write_bytes(sound[:at] + bytes(b ^ 0xFF for b in sound[at : at + 3]) + sound[at + 3 :])
        with Pack(path) as pack:
            faults = list(pack.check())
        assert len(faults) <= 21 and not any("checksum" in each for each in faults), at
        assert faults or n != 1
    path.write_bytes(sound[: len(sound) * 2 // 3])
    assert "slab 1" in daic("unpack", path, "-o", tmp_path / "out", status=1).stderr
    assert tree(tmp_path / "out/a") == dict(sorted(tree(tmp_path / "in").items())[:20])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"path": "../x"}, "leave"),
        ({"path": "/tmp/x"}, "leave"),
        ({"path": "link/x"}, "link"),
        ({"version": 2}, "upgrade"),
    ],
)
def test_a_pack_cannot_write_outside_the_output(tmp_path, change, words):
    (out := tmp_path / "out").mkdir()
    (out / "link").symlink_to(tmp_path)
    file = {"path": "x", "size": 1, "sha256": hashlib.sha256(b"x").hexdigest()} | change
    with zipfile.ZipFile(tmp_path / "p.zip", "w") as pack:
        pack.writestr(
            "manifest.json",
            json.dumps({"format": "daic pack", "slabs": [], "files": [file]} | change),
        )
        pack.writestr("files/0", "x")
    with pytest.raises(PackError, match=words), Pack(tmp_path / "p.zip") as pack:
        pack.extract(0, out)
    assert not (tmp_path / "x").exists()


@pytest.mark.slow
def test_a_real_series_packs_smaller_than_lossless(data, tmp_path):
    source = data / "body/liver-mr"
    lossless = sum(
        e["bytes_out"] for e in compress(source, tmp_path / "l", "--policy", "lossless").values()
    )
    assert records("pack", source, "-o", tmp_path / "p")[0]["bytes_out"] < 0.95 * lossless


def test_only_the_file_that_cannot_be_read_is_left_out(tmp_path):
    save(slices(1)[0], tmp_path / "in/image")
    (tmp_path / "in/notes").write_text("not DICOM")
    (tmp_path / "in/bad").symlink_to("/proc/self/mem")  # Reading its start fails, even for root.
    said = daic("pack", tmp_path / "in", "-o", tmp_path / "packs", status=1).stderr
    assert said.count("in no pack") == 1 and "in/bad is in no pack" in said and "2 files" in said


@pytest.mark.parametrize("compressed", [False, True])
def test_a_dicomdir_is_flagged_if_its_images_come_back_uncompressed(tmp_path, compressed):
    disc = FileSet()
    image = pydicom.dcmread(BUNDLED / f"test_files/MR_small{'_RLE' * compressed}.dcm")
    disc.add(image)
    disc.write(tmp_path / "cd")
    packing = daic("pack", tmp_path / "cd", "-o", tmp_path / "packs")
    unpacking = daic("unpack", tmp_path / "packs", "-o", tmp_path / "out")
    assert ["DICOMDIR needs attention" in e.stderr for e in (packing, unpacking)] == [
        compressed
    ] * 2


def test_packs_that_name_no_instances_are_told_apart_by_their_headers(tmp_path):
    """As the first release of the format wrote them."""
    first, other = slices(2)
    for n, each in enumerate((first, changed(deepcopy(first), PatientName="Corrected"), other)):
        new = write_pack([(save(each, tmp_path / f"{n}"), "I0")], tmp_path / "new", "s").path
        with zipfile.ZipFile(new) as source, zipfile.ZipFile(tmp_path / f"{n}.zip", "w") as old:
            for name in source.namelist():
                keys = rb',"(mtime_ns|packed_ns|instance)":[^,}]+' if "json" in name else b"^$"
                old.writestr(name, re.sub(keys, b"", source.read(name)))
        os.utime(tmp_path / f"{n}.zip", (n, n))
    daic("unpack", tmp_path / "0.zip", tmp_path / "1.zip", "-o", tmp_path / "out")
    assert pydicom.dcmread(tmp_path / "out/I0").PatientName == "Corrected"
    daic("unpack", tmp_path / "0.zip", tmp_path / "2.zip", "-o", tmp_path / "mixed", status=1)
