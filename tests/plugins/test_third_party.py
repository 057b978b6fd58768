import subprocess
import sys

import pytest

from tests.support.images import ct, save, series
from tests.support.tools import ROOT, compress, daic, plugin, records

GUARD = '[[guards.metrics]]\nmetric = "{}"\nwindow = "brain"\nmin = 0.995\n'
FAULTY = """
from daic.backends import Metric
from daic_plugins.codecs.jpeg2000 import Jpeg2000

class Raises(Metric):
    summary, higher_is_better = "", True
    def prepare(self, reference):
        raise ZeroDivisionError("oops")

class Refuses(Jpeg2000):
    def decode(self, data):
        raise ValueError("not today")

def hello():
    print("hello from a plugin")
"""


@pytest.mark.slow
def test_the_example_package_is_installed_and_used_as_a_guard(tmp_path):
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--target", tmp_path / "site"]
    pip = [sys.executable, "-m", "pip", "install", "-q", *offline]
    subprocess.run([*pip, ROOT / "examples/daic-noise-kept"], check=True, capture_output=True)
    env, source = {"PYTHONPATH": str(tmp_path / "site")}, save(ct(), tmp_path / "in/a.dcm")
    (policy := tmp_path / "site.toml").write_text(GUARD.format("noise_kept"))

    assert "daic-noise-kept" in daic("plugins", env=env).stdout
    usual = compress(source, tmp_path / "usual")["a.dcm"]
    guarded = compress(source, tmp_path / "guarded", "--policy", policy, env=env)["a.dcm"]
    assert guarded["stopped_by"] == "guard:brain:noise_kept"
    assert guarded["windows"]["brain"]["metrics"]["noise_kept"] >= 0.995
    assert guarded["bytes_out"] > usual["bytes_out"]
    missing = daic("compress", source, "--dry-run", "--policy", policy, status=2)
    assert "noise_kept" in missing.stderr


def test_broken_plugins_are_named_and_stop_nothing_else(tmp_path):
    env = plugin(
        tmp_path / "site",
        FAULTY,
        metrics="absent = no_such_module:Metric\nraises = extra:Raises",
        codecs="wrong = extra:Raises",
        commands="hello = extra:hello\nlost = extra:lost",
    )
    broken = {r["name"] for r in records("plugins", env=env) if r["kind"] == "BROKEN"}
    assert broken == {"absent", "wrong", "lost"}
    assert "hello from a plugin" in daic("hello", env=env).stdout

    source, result = save(ct(), tmp_path / "in/a.dcm"), tmp_path / "out/a.dcm"
    assert compress(source, result.parent, env=env)["a.dcm"]["action"] == "lossy"
    (found,) = records("assess", source, result, "--metric", "all", env=env)
    assert found["accepted"] and found["windows"]["brain"]["metrics"]["psnr"] > 20
    assert all(f"'{name}'" in " ".join(found["warnings"]) for name in ("absent", "raises"))

    (policy := tmp_path / "site.toml").write_text(GUARD.format("raises"))
    record = compress(source, tmp_path / "safe", "--policy", policy, env=env)["a.dcm"]
    assert record["action"] == "lossless" and "'raises'" in record["detail"]


@pytest.mark.parametrize("command", ["validate", "tune", "study create"])
@pytest.mark.slow
def test_a_codec_that_fails_is_named_where_lossless_is_no_answer(command, tmp_path):
    env = plugin(tmp_path / "site", FAULTY, codecs="refuses = extra:Refuses")
    scans, output = series(tmp_path / "in", 4)[0].parent, tmp_path / "output"
    (design := tmp_path / "design.toml").write_text('slices = 3\ncodecs = "refuses"')
    flags = {
        "validate": ("--codec", "refuses", "--report", output),
        "tune": ("--codec", "refuses", "-o", output),
        "study create": ("--config", design, "-o", output),
    }[command]
    done = daic(*command.split(), scans, *flags, env=env, status=2)
    assert "the codec 'refuses' failed (ValueError: not today)" in " ".join(done.stderr.split())
    assert not output.exists()
