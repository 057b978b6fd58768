"""`daic decompress` and `daic compress --force-lossless`."""

import shutil
from contextlib import closing
from pathlib import Path

import imagecodecs
import numpy as np
import pydicom
import pytest
from pydicom import uid
from pydicom.encaps import encapsulate, generate_frames

from daic import Policy, registry
from daic.backends import LosslessCodec
from daic.batch import executors
from daic.batch.jobs import Transcoding
from daic.batch.plan import Plan
from daic.batch.run import Run
from daic.dicom.syntaxes import XL_LOSSLESS
from tests.support import tools
from tests.support.images import ct, enhanced_ct, head, image, item, referrer, save, series
from tests.support.tools import daic, records, tree

LOSSLESS = Policy.load("lossless")
EXACT = ["jpeg-lossless", "jpeg-ls", "jpeg2000-lossless", "htj2k-lossless", "jpegxl-lossless"]
LOSSY = ["jpeg", "jpeg2000", "htj2k"]
KEPT = ["SOPInstanceUID", "SeriesInstanceUID", "ImageType", "LossyImageCompression"]
KEPT += ["LossyImageCompressionRatio", "LossyImageCompressionMethod"]


def run(source, out, how):
    policy, transcoding = (how, None) if isinstance(how, Policy) else (LOSSLESS, how)
    with closing(Plan([source], out)) as plan, executors.in_process() as engine:
        entries = Run(plan, out, policy, transcoding=transcoding).entries(engine)
        return {each.source.name: each for each in entries}


def codes(entries):
    return {name: each.decision.reason_code for name, each in entries.items()}


def kept(dataset):
    return [dataset.get(keyword) for keyword in KEPT]


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("originals")
    ramp = np.indices((3, 33, 35, 3)).sum(0).astype(np.uint8) * np.uint8([1, 2, 3])
    datasets = {
        "signed": ct(head(0)),
        "frames": enhanced_ct([head(1), head(2)], [-1024, -1100]),
        "grey": image(ramp[0, ..., 0].copy()),
        "colour": image(ramp[0], photometric="RGB"),
        "colour-frames": image(ramp, photometric="RGB"),
    }
    for number, (name, dataset) in enumerate(datasets.items()):
        dataset.SeriesInstanceUID = f"1.2.{number}"
        save(dataset, folder / name)
    return folder


def by_dcmtk(path, tmp_path):
    """The bytes of its pixels."""
    folder = tmp_path / f"raw-{path.name}"
    folder.mkdir()
    done = tools.run("dcmdump", "+W", folder, path)
    assert "=LittleEndianExplicit" in done.stdout and not done.stderr
    tools.run("dcm2pnm", "--all-frames", path, folder / "picture")
    (raw,) = folder.glob("*.raw")
    return raw.read_bytes()


def test_every_codec_is_tested():
    names = registry.installed(registry.CODECS)
    exact = {e for e in names if isinstance(registry.load(registry.CODECS, e), LosslessCodec)}
    assert (exact, set(names) - exact) == (set(EXACT), set(LOSSY))


@pytest.mark.slow
@pytest.mark.parametrize("codec", EXACT + LOSSY)
def test_dcmtk_reads_what_decompress_makes_of_every_codec(codec, originals, tmp_path):
    how = Transcoding(codec) if codec in EXACT else Policy(codec=codec)
    made = run(originals, tmp_path / "small", how)
    if codec in EXACT:
        assert set(codes(made).values()) == {"syntax_forced"}
        assert len({each.decision.transfer_syntax for each in made.values()}) == 1
    else:
        assert made["signed"].decision.max_error and made["frames"].decision.max_error
    for name, entry in run(tmp_path / "small", tmp_path / "plain", Transcoding()).items():
        small, plain = pydicom.dcmread(entry.source), pydicom.dcmread(entry.output)
        assert kept(plain) == kept(small)
        lossy = made[name].decision.action == "lossy"
        assert (plain.get("LossyImageCompression") == "01") == lossy
        expected = (small if lossy else pydicom.dcmread(originals / name)).pixel_array
        values = np.frombuffer(by_dcmtk(entry.output, tmp_path), expected.dtype, expected.size)
        # Two decoders of a lossy frame may round differently.
        assert np.abs(values.astype(int) - expected.ravel()).max() <= lossy
        assert (plain.pixel_array.ravel() == values).all()
        assert plain.PhotometricInterpretation == ("RGB" if "colour" in name else "MONOCHROME2")


def foreign(pixels, frame, syntax, photometric="MONOCHROME2"):
    """Another program's lossy file, which has no lossy flag."""
    dataset = image(pixels, photometric="RGB" if pixels.ndim == 3 else photometric)
    dataset.PhotometricInterpretation, dataset.PixelData = photometric, encapsulate([bytes(frame)])
    dataset.file_meta.TransferSyntaxUID = syntax
    return dataset


@pytest.mark.parametrize("codec", [None, "jpeg-ls"])
def test_loss_that_only_the_syntax_showed_is_flagged(codec, tmp_path):
    grey = np.random.default_rng(0).integers(0, 255, (32, 32), np.uint8)
    colour = np.dstack([grey, grey.T, grey])
    cut = imagecodecs.jpeg2k_encode(grey, 30, codecformat="j2k", reversible=True)
    jpeg = imagecodecs.jpeg8_encode(colour, subsampling="422")
    save(foreign(grey, cut, uid.JPEG2000), tmp_path / "in/j2k")
    save(foreign(colour, jpeg, uid.JPEGBaseline8Bit, "YBR_FULL_422"), tmp_path / "in/jpeg")
    run(tmp_path / "in", tmp_path / "xl", LOSSLESS.replace(lossless_codec="jpegxl-lossless"))
    for folder in ("in", "xl"):
        for name, entry in run(
            tmp_path / folder, tmp_path / f"{folder}2", Transcoding(codec)
        ).items():
            before, after = pydicom.dcmread(tmp_path / "in" / name), pydicom.dcmread(entry.output)
            assert entry.decision.action == "lossless" and after.LossyImageCompression == "01"
            assert after.SOPInstanceUID == before.SOPInstanceUID
            assert (after.pixel_array == before.pixel_array).all()


def test_a_forced_syntax_may_grow_and_keeps_lossy_flags(tmp_path):
    save(ct(), tmp_path / "in/lossy")
    noise = np.random.default_rng(0).integers(0, 255, (32, 32), np.uint8)
    save(image(noise, SeriesInstanceUID="1.9"), tmp_path / "in/noise")
    run(tmp_path / "in", tmp_path / "small", Policy())
    for entry in run(tmp_path / "small", tmp_path / "out", Transcoding("jpeg-lossless")).values():
        before, after = pydicom.dcmread(entry.source), pydicom.dcmread(entry.output)
        assert entry.decision.bytes_out > entry.decision.bytes_in
        assert after.file_meta.TransferSyntaxUID == uid.JPEGLosslessSV1
        assert kept(after) == kept(before) and (after.pixel_array == before.pixel_array).all()
    assert pydicom.dcmread(tmp_path / "out/lossy").LossyImageCompression == "01"
    again = run(tmp_path / "out", tmp_path / "again", Transcoding("jpeg-lossless"))
    assert set(codes(again).values()) == {"already_in_syntax"}


def test_no_run_takes_the_results_of_another_kind_for_finished(tmp_path):
    series(tmp_path / "in", 2)
    for how, syntax in [
        (Policy(), uid.JPEG2000),
        (Transcoding(), uid.ExplicitVRLittleEndian),
        (LOSSLESS, uid.JPEG2000Lossless),
        (Transcoding("jpeg-ls"), uid.JPEGLSLossless),
        (Transcoding("jpegxl-lossless"), XL_LOSSLESS),
        (Transcoding(), uid.ExplicitVRLittleEndian),
        (Policy(), uid.JPEG2000),
    ]:
        for resumed in (False, True):
            for entry in run(tmp_path / "in", tmp_path / "out", how).values():
                assert entry.resumed == resumed
                assert pydicom.dcmread(entry.output).file_meta.TransferSyntaxUID == syntax


@pytest.mark.parametrize("why", ["referenced", "partial"])
def test_a_lossy_series_that_must_stay_is_not_split_or_called_finished(why, tmp_path):
    paths = series(tmp_path / "in", 2)
    run(tmp_path / "in", out := tmp_path / "out", Policy())
    if why == "referenced":
        save(referrer(pydicom.dcmread(out / "00.dcm")), out / "key")
    else:
        paths[1].unlink()
    before = tree(out)
    assert set(codes(run(tmp_path / "in", out, Transcoding())).values()) == {"output_in_the_way"}
    assert tree(out) == before


@pytest.fixture
def mixed(tmp_path):
    """Good and bad files."""
    folder, grey = tmp_path / "in", np.arange(1024, dtype=np.uint16).reshape(32, 32)
    good = foreign(grey, imagecodecs.jpegls_encode(grey), uid.JPEGLSLossless)
    save(good, folder / "good")
    (frame,) = generate_frames(good.PixelData, number_of_frames=1)
    save(foreign(grey, frame[:-20], uid.JPEGLSLossless), folder / "cut")
    save(image(grey, Rows=64), folder / "short")
    save(image(grey, Rows=16, BitsAllocated=32, BitsStored=32, HighBit=31), folder / "wide")
    signed = image(grey, DigitalSignaturesSequence=[item(MACIDNumber=1)])
    for name, dataset in {"key": referrer(good), "signed": signed}.items():
        dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
        save(dataset, folder / name)
    (folder / "notes.txt").write_text("not DICOM")
    return folder


@pytest.mark.slow
def test_decompress_names_what_it_cannot_decode(mixed, tmp_path):
    out, before = tmp_path / "out", tree(mixed)
    dry = records("decompress", mixed, "-o", out, "--dry-run", "--copy-other", "-j", 1, status=1)
    assert not out.exists()
    said = daic("decompress", mixed, "-o", out, "--copy-other", "-j", 1, status=1).stderr
    assert f"{mixed / 'cut'}: failed" in said and f"{mixed / 'short'}: failed" in said
    assert f"{mixed / 'signed'}: failed: it has a digital signature" in said
    sizes = {Path(e["source"]).name: e["bytes_out"] for e in dry if e["action"] != "failed"}
    assert {name: len(content) for name, content in tree(out).items()} == sizes
    assert sizes.keys() == {"good", "key", "notes.txt", "wide"} and tree(mixed) == before
    for name in sizes.keys() - {"notes.txt"}:
        assert pydicom.dcmread(out / name).file_meta.TransferSyntaxUID == uid.ExplicitVRLittleEndian


@pytest.mark.slow
def test_force_lossless_names_what_it_cannot_convert(mixed, tmp_path):
    arguments = "compress", mixed, "-o", tmp_path / "out", "--force-lossless", "JPEG-Lossless"
    for _ in range(2):
        found = {Path(e["source"]).name: e for e in records(*arguments, "-j", 1, status=1)}
        left = {name for name, e in found.items() if e["reason_code"] == "syntax_not_possible"}
        assert left == {"cut", "short", "signed", "wide"} and "32 bits" in found["wide"]["detail"]
    assert found["good"]["resumed"] and found["good"]["transfer_syntax"] == uid.JPEGLosslessSV1
    assert all(tree(tmp_path / "out")[name] == tree(mixed)[name] for name in [*left, "key"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("compress -o s3://bucket/x", "not a URL"),
        ("decompress -o https://example.invalid/x", "not a URL"),
        ("compress -o out --report file:///x.html", "not a URL"),
        ("compress -o out --force-lossless jpeg", "not a lossless codec"),
        ("compress -o out --force-lossless jpeg-ls --policy archive", "leave out --policy"),
    ],
)
def test_mistakes_write_nothing(arguments, message, originals, tmp_path):
    assert message in daic(*arguments.split(), originals, cwd=tmp_path, status=2).stderr
    assert not list(tmp_path.iterdir())


def test_dcm2niix_and_enhanced_mr(data, tmp_path):
    """The docs warn of this. If the last line fails, dcm2niix is mended and the warning can go."""

    def volume(folder):
        (out := tmp_path / f"{folder}-nifti").mkdir()
        tools.run("dcm2niix", "-z", "n", "-f", "v", "-o", out, tmp_path / folder)
        return (out / "v.nii").read_bytes()[352:]

    source = shutil.copytree(data / "other/enhanced-mr", tmp_path / "in", copy_function=shutil.copy)
    run(source, tmp_path / "j2k", Policy())
    run(source, tmp_path / "jpeg", Policy(action="lossless", lossless_codec="jpeg-lossless"))
    run(tmp_path / "j2k", tmp_path / "forced", Transcoding("jpeg-lossless"))
    run(tmp_path / "j2k", tmp_path / "plain", Transcoding())
    right = volume("in")
    assert volume("jpeg") == volume("forced") == volume("plain") == right
    assert volume("j2k") != right
