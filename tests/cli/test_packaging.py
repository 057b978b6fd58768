import os
import pkgutil
import subprocess
import sys
import tomllib
import zipfile

import pytest

from tests.support.tools import ROOT, daic


@pytest.mark.slow
def test_a_wheel_runs_the_demo_where_it_cannot_write_beside_itself(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site := tmp_path / "site")
        names = set(wheel.namelist())
    assert {
        "daic/model/head-ct.json",
        "daic_service/reader_study/reader.js",
        "daic/py.typed",
    } <= names
    for folder in {path.parent for path in site.rglob("*.py")}:
        (folder / "__pycache__").touch()  # Unlike a permission, this stops root too.
    env = {"PYTHONPATH": str(site), "XDG_CACHE_HOME": os.devnull, "HOME": os.devnull}
    done = daic("demo", "--codec", "jpeg", env=env, cwd=tmp_path)
    assert "lossy: the model accepts it" in done.stdout


def test_help_imports_nothing_heavy():
    imported = daic("--help", env={"PYTHONPROFILEIMPORTTIME": "1"}).stderr.split()
    assert "typer" in imported
    assert not {"numpy", "pydicom", "pydantic", "pynetdicom", "fastapi"} & set(imported)


def test_the_layers_contract_leaves_no_module_out():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    contract, _ = project["tool"]["importlinter"]["contracts"]
    listed = {name.strip() for layer in contract["layers"] for name in layer.split("|")}
    assert {each.name for each in pkgutil.iter_modules([ROOT / "daic"], "daic.")} <= listed
    assert "ignore_imports" not in contract
