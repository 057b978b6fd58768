import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from pydicom import uid
from pydicom.fileset import FileSet

from daic.batch.run import Entry
from daic.batch.summary import Summary
from daic.pipeline.decision import Decision
from daic.pipeline.released_reasons import code_of
from daic.policy.schema import Policy
from daic.reasons import ReasonCode
from daic.reports.batch import write_report
from daic.reports.highlights import Highlights
from tests.support import images
from tests.support.checks import assert_faithful
from tests.support.images import BUNDLED, ct, head, referrer, save, series, to_bytes
from tests.support.tools import (
    DAIC,
    background,
    compress,
    daic,
    free_port,
    plugin,
    records,
    small_disk,
    tree,
    wait_for,
)


@pytest.fixture
def source(tmp_path):
    series(tmp_path / "in", 3)
    return tmp_path / "in"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture(scope="module")
def many(tmp_path_factory):
    """An input that takes a while, and what one uninterrupted process makes of it."""
    folder = tmp_path_factory.mktemp("many")
    for n in range(40):
        dataset = ct(head(n, (384, 384)), SeriesInstanceUID=f"1.2.3.{n // 4}")
        save(dataset, folder / "in" / f"{n:02}.dcm")
    compress(folder / "in", folder / "out", "--jobs", 1)
    return folder / "in", tree(folder / "out")


def stamps(folder):
    return {name: (folder / name).stat().st_mtime_ns for name in tree(folder)}


def check_whole_archive(folder, out):
    found = records("compress", folder, "-o", out)
    assert len(found) == len(tree(folder))
    for record in found:
        assert record["reason_code"] == code_of(record["reason"]) != "unknown"
        content = Path(record["source"]).read_bytes()
        if record["action"] == "skipped":
            assert content[128:132] != b"DICM" or "DICOMDIR" in record["reason"]
            continue
        output = Path(record["output"])
        assert output == out / Path(record["source"]).relative_to(folder)
        assert (record["bytes_in"], record["bytes_out"]) == (len(content), output.stat().st_size)
        assert record["reason"] != "a codec or metric failed on it"
        try:
            action = (
                "renamed"
                if record["reason"] == ReasonCode.EXACT_IN_LOSSY_SERIES.sentence
                else record["action"]
            )
            assert_faithful(content, output.read_bytes(), action)
        except Exception as error:
            error.add_note(record["source"])
            raise
    again = records("compress", out, "-o", out.with_name("again"))
    assert {record["action"] for record in again} == {"unchanged"}
    assert tree(out.with_name("again")) == tree(out)
    return [record["action"] for record in found]


@pytest.mark.slow
def test_every_file_that_pydicom_bundles(tmp_path, out):
    shutil.copytree(BUNDLED, tmp_path / "in", ignore=shutil.ignore_patterns("__pycache__"))
    actions = check_whole_archive(tmp_path / "in", out)
    assert actions.count("lossy") >= 1
    assert actions.count("lossless") >= 15


def test_every_real_file(data, out):
    actions = check_whole_archive(data, out)
    assert actions.count("lossy") >= 59
    assert actions.count("lossless") >= 70


def test_records_and_summary(source, out):
    (source / "notes.txt").write_text("not DICOM")
    (source / "cut").write_bytes(to_bytes(ct(SeriesInstanceUID="1.5"))[:9000])
    os.mkfifo(source / "pipe")
    (source / "loop").symlink_to(source)
    save(
        ct(BodyPartExamined=None, SeriesInstanceUID="1.6"),
        source / "deep" / os.fsdecode(b"caf\xe9 [bold]\x1b"),
    )
    done = daic("compress", source, "-o", out)
    assert done.stdout == ""
    for part in ("5 files", "saved", "--assume-body-part", "cut: unchanged: the file is truncated"):
        assert part in done.stderr
    found = compress(source, out)
    assert [found[name]["action"] for name in ("notes.txt", "pipe", "cut")] == [
        "skipped",
        "skipped",
        "unchanged",
    ]
    lossy = found["00.dcm"]
    assert {"codec", "setting", "ratio", "max_error", "stopped_by", "probes"} <= set(lossy)
    assert set(lossy["windows"]["brain"]["metrics"]) == {"gmw_gdsim", "epm", "mssim"}
    for secret in (images.NAME[:5], images.PATIENT_ID, images.BIRTH):
        assert secret not in f"{found}{done.stderr}"


def test_a_dry_run_writes_nothing_and_tells_the_truth(source, out):
    before, dry = tree(source), compress(source, out, "--dry-run")
    assert not out.exists()
    assert {name: r["bytes_out"] for name, r in dry.items()} == {
        name: r["bytes_out"] for name, r in compress(source, out).items()
    }
    assert tree(source) == before


def test_a_private_input_gives_a_private_output(source, out):
    (source / "00.dcm").chmod(0o600)
    compress(source, out)
    assert (out / "00.dcm").stat().st_mode & 0o777 == 0o600


def test_a_dicomdir_is_left_out_and_said_so(tmp_path, out):
    files = FileSet()
    files.add(images.read(to_bytes(ct(AccessionNumber="1"))))
    files.write(tmp_path / "disc")
    assert "DICOMDIR would be stale" in daic("compress", tmp_path / "disc", "-o", out).stderr
    assert [Path(name).name for name in tree(out)] == ["IM000000"]


def test_images_that_anything_refers_to_stay_lossless(tmp_path, out):
    kinds = {
        "KO": uid.KeyObjectSelectionDocumentStorage,
        "PR": uid.GrayscaleSoftcopyPresentationStateStorage,
        "SEG": uid.SegmentationStorage,
        "RTSTRUCT": uid.RTStructureSetStorage,
        "SR": uid.ComprehensiveSRStorage,
    }
    targets = {name: ct(SeriesInstanceUID=f"1.{n}") for n, name in enumerate((*kinds, "free"))}
    for name, target in targets.items():
        save(target, tmp_path / "in" / name)
    assert {r["action"] for r in compress(tmp_path / "in", out).values()} == {"lossy"}
    for name, sop_class in kinds.items():
        save(referrer(targets[name], sop_class, name), tmp_path / "in" / "z" / f"{name}.ref")
    found = compress(tmp_path / "in", out)
    assert found["free"]["action"] == "lossy"
    for name in kinds:
        assert "refers to it" in found[name]["reason"]
        assert images.read((out / name).read_bytes()).SOPInstanceUID == targets[name].SOPInstanceUID


def test_a_rerun_redoes_only_what_has_changed(source, out, tmp_path):
    series(source, 4)
    compress(source, out)
    expected, before = tree(out), stamps(out)
    assert all(record["resumed"] for record in compress(source, out).values())
    assert stamps(out) == before

    (out / "00.dcm").unlink()
    (out / "01.dcm").write_bytes(b"damaged")
    os.utime(source / "02.dcm", (1, 1))
    assert [name for name, r in compress(source, out).items() if r["resumed"]] == ["03.dcm"]
    assert tree(out) == expected

    assert {r["action"] for r in compress(source, out, "--policy", "lossless").values()} == {
        "lossless"
    }
    compress(source, out)
    (model := tmp_path / "model.json").write_text(
        Policy().model.to_json().replace("head-ct", "ours")
    )
    assert all(
        r["model"].startswith("ours@") for r in compress(source, out, "--model", model).values()
    )


def test_it_never_overwrites_what_is_not_its_own_result_for_that_object(source, out):
    out.mkdir()
    (out / "00.dcm").write_bytes(b"someone's file")
    assert (
        compress(source, out, status=1)["00.dcm"]["reason"] == ReasonCode.OUTPUT_IN_THE_WAY.sentence
    )
    before = tree(out)
    save(ct(head(7)), source / "01.dcm")  # Another disc in the same drive.
    assert (
        compress(source, out, status=1)["01.dcm"]["reason"] == ReasonCode.OUTPUT_IN_THE_WAY.sentence
    )
    assert tree(out) == before


@pytest.mark.slow
def test_dangerous_runs_are_refused_before_anything_is_written(source, out, tmp_path):
    series(tmp_path / "other", 1)
    save(ct(), tmp_path / "third" / "00.dcm" / "x")
    (tmp_path / "link").symlink_to(source)
    before = tree(tmp_path / "in"), sorted(tmp_path.iterdir())
    for arguments, message in [
        ([source, "-o", source], "inside the input"),
        ([source, "-o", tmp_path / "link" / "new"], "inside the input"),
        ([source / "00.dcm", "-o", source], "inside the output"),
        ([source, "-o", tmp_path], "inside the output"),
        ([source, tmp_path / "other", "-o", out], "would both be written"),
        ([source, tmp_path / "third", "-o", out], "would both be written"),
        ([source, "-o", out, "--report", source / "00.dcm"], "would change the input"),
        ([source / "missing", "-o", out], "no file or folder"),
        ([source, "-o", tmp_path / "other" / "00.dcm"], "is a file"),
        ([source, "-o", out, "--codec", "png"], "no codec is called"),
        ([source, "-o", out, "--policy", "germna"], "did you mean 'german'"),
        ([source], "-o OUT"),
    ]:
        assert message in daic("compress", *arguments, status=2).stderr
    assert (tree(tmp_path / "in"), sorted(tmp_path.iterdir())) == before


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
@pytest.mark.slow
def test_a_stopped_run_leaves_whole_files_and_a_rerun_finishes(stop, many, out):
    source, expected = many
    command = [*DAIC, "compress", source, "-o", out, "--jobs", 1, "--json"]
    # Nobody reads the records, so the run cannot finish before the signal.
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "pipesize": 4096}
    with background(command, fresh=True, **pipes) as process:
        wait_for(lambda: len(list(out.glob("*.dcm"))) >= 2)
        workers = psutil.Process(process.pid).children()
        process.send_signal(stop)
        assert b"Traceback" not in process.communicate()[1]
    wait_for(lambda: not any(w.is_running() and w.status() != "zombie" for w in workers))
    partial, before = tree(out), stamps(out)
    assert partial.items() < expected.items()
    found = compress(source, out, "--jobs", 2)
    assert sum(record["resumed"] for record in found.values()) >= len(partial) - 1
    assert tree(out) == expected
    assert before.items() <= stamps(out).items()
    assert [path.name for path in (out / ".daic").iterdir()] == ["journal.sqlite"]


@pytest.mark.slow
def test_a_second_run_on_one_output_is_refused(many, out):
    with background([*DAIC, "compress", many[0], "-o", out]) as first:
        wait_for(lambda: list(out.glob("*.dcm")))
        first.send_signal(signal.SIGSTOP)
        assert "another run" in daic("compress", many[0], "-o", out, status=2).stderr


@pytest.mark.slow
def test_a_full_disk_loses_nothing(many, tmp_path):
    (source, expected), out = many, tmp_path / "disk" / "out"
    with small_disk(tmp_path / "disk", "400k") as resize:
        found = compress(source, out, status=1)
        assert {r["reason"] for r in found.values() if r["action"] == "failed"} == {
            ReasonCode.DISK_FULL.sentence
        }
        assert set() < tree(out).items() < expected.items()
        assert set(tree(out)) == {name for name, r in found.items() if r["action"] != "failed"}
        resize("20m")
        compress(source, out)
        assert tree(out) == expected


TREACHEROUS = """
import os, time
from daic_plugins.codecs.jpeg2000 import Jpeg2000, Jpeg2000Lossless

class Lossy(Jpeg2000):
    lossless = "exact"
    def prepare(self, frame, options):
        rows = len(frame.pixels)
        if rows in (101, 102): os.abort()
        if rows == 103: time.sleep(1000)
        if rows == 104: raise RuntimeError
        return super().prepare(frame, options)

class Exact(Jpeg2000Lossless):
    def encode(self, frame):
        if len(frame.pixels) == 102: os.abort()
        return super().encode(frame)
"""


@pytest.mark.slow
def test_a_codec_that_crashes_or_hangs_costs_one_step(many, source, out, tmp_path):
    env = plugin(tmp_path / "site", TREACHEROUS, codecs="bad = extra:Lossy\nexact = extra:Exact")
    for rows in (101, 102, 103, 104):
        save(ct(head(0, (rows, 128)), SeriesInstanceUID=f"1.{rows}"), source / str(rows))
    found = compress(source, out, "--codec", "bad", "--timeout", 15, env=env)
    assert {
        name: (r["action"], r["reason"]) for name, r in found.items() if r["needs_attention"]
    } == {
        "101": ("lossless", "a worker crashed on it"),
        "102": ("unchanged", "a worker crashed on it"),
        "103": ("lossless", "a worker hung on it"),
        "104": ("lossless", "a codec or metric failed on it"),
    }
    for name, record in found.items():
        assert_faithful((source / name).read_bytes(), (out / name).read_bytes(), record["action"])


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_same_files(many, out, tmp_path):
    (source, expected), port = many, free_port()
    address, dask = f"tcp://127.0.0.1:{port}", [sys.executable, "-m", "dask"]
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    worker = [*dask, "worker", address, *local, "--no-nanny", "--nthreads", 1]
    with (
        background([*dask, "scheduler", *local, "--port", port], port=port, cwd=tmp_path),
        background(worker, cwd=tmp_path) as doomed,
        background(worker, cwd=tmp_path),
        background([*DAIC, "compress", source, "-o", out, "--scheduler", address]) as run,
    ):
        wait_for(lambda: list(out.glob("*.dcm")) and psutil.Process(doomed.pid).children())
        doomed.kill()
        assert len(tree(out)) < len(expected)
        assert run.wait(200) == 0
        assert tree(out) == expected
        assert all(r["resumed"] for r in compress(source, out, "--scheduler", address).values())


@pytest.mark.parametrize("flags", [[], ["--dry-run"]])
@pytest.mark.slow
def test_the_report_is_self_contained_and_keeps_text_as_text(flags, source, out, tmp_path):
    save(ct(SeriesInstanceUID="<script>alert(1)</script>"), source / "<img src=x>" / "a.dcm")
    daic("compress", source, "-o", out, "--report", tmp_path / "report.html", *flags)
    page = (tmp_path / "report.html").read_text()
    assert "<script" not in page and "&lt;script&gt;" in page and "&lt;img src=x&gt;" in page
    sources = re.findall(r'<\w+ [^>]*?(?:src|href)="(.{5})', page)
    assert sources == ["data:"] * (1 + 4 * 3)
    assert images.PATIENT_ID not in page and images.NAME[:5] not in page


def test_the_report_stays_small_at_100_000_files(tmp_path):
    summary, highlights = Summary(), Highlights()
    for n in range(100_000):
        decision = Decision("unchanged", "damaged", "", 9, 9, True, series_uid=f"1.{n // 5}")
        summary.add(decision)
        highlights.add(Entry(Path(f"in/{n}"), None, decision))
    write_report(tmp_path / "report.html", summary, highlights, Policy(), dry_run=False)
    page = (tmp_path / "report.html").read_text()
    assert len(page) < 200_000
    assert "100,000" in page and "of 20,000" in page
