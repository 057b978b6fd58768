"""Programs written against a release keep working: daic may add, and never take away."""

import copy
import json
import subprocess
import sys

import pytest

import daic
from tests.released import stored, survey
from tests.released.comparing import breaks

RELEASES = {file.stem: json.loads(file.read_text()) for file in sorted(survey.SURFACES.iterdir())}
PINNED = [(name, part) for name, each in RELEASES.items() for part in each if part != "version"]
PARTS = [
    pytest.param(part, marks=[pytest.mark.slow] * (part == "migration_records"))
    for part in dict.fromkeys(part for _, part in PINNED)
]
LIBRARY = RELEASES["21815a8"]["library"]


def test_the_version_is_not_that_of_a_release():
    """It is written into each lossy image, and must tell a site which encoder made that."""
    assert daic.__version__ not in {each["version"] for each in RELEASES.values()}


@pytest.mark.parametrize("part", PARTS)
def test_all_that_was_released_is_still_offered(part, tmp_path):
    now = survey.survey(part, tmp_path / "v1")
    pinned = {name: each[part] for name, each in RELEASES.items() if part in each}
    assert [(name, fault) for name, old in pinned.items() for fault in breaks(old, now)] == []


def test_a_copy_of_the_released_orthanc_script_can_still_use_the_worker():
    instance = (stored.V1 / "input/disc1/2.dcm").read_bytes()
    command = [sys.executable, "-P", "-m", "daic_plugins.orthanc_hook.worker", "default"]
    request = b"%d\n" % len(instance) + instance
    done = subprocess.run(command, input=request, capture_output=True, check=True)
    line, result = done.stdout.split(b"\n", 1)
    answer = json.loads(line)
    assert 0 < answer["size"] == len(result) < len(instance)
    assert "lossless" in answer["message"] and answer["needs_attention"] is False


@pytest.mark.parametrize(("release", "part"), PINNED)
def test_any_one_removal_is_a_break_and_no_addition_is(release, part):
    whole = RELEASES[release][part]
    assert whole["offers"] and all(whole["offers"].values())
    for owner, names in whole["offers"].items():
        for name in names:
            rest = [each for each in names if each != name]
            less = whole | {"offers": whole["offers"] | {owner: rest}}
            assert breaks(whole, less) == [f"{owner}: {name} is gone"]
            assert breaks(less, whole) == []


def test_a_new_abstract_method_is_a_break():
    new = copy.deepcopy(LIBRARY)
    new["demands"]["daic.backends.Metric"].append("warm_up")
    assert breaks(LIBRARY, new) == ["daic.backends.Metric: warm_up is now required"]


A, B = "a POSITIONAL_OR_KEYWORD required", "b POSITIONAL_OR_KEYWORD optional"


@pytest.mark.parametrize(
    ("parameters", "fault"),
    [
        ([A, B, "c KEYWORD_ONLY optional"], None),
        ([A.replace("required", "optional"), B], None),
        ([A], "b is gone"),
        ([A, "c POSITIONAL_OR_KEYWORD optional", B], "b has moved"),
        ([A, "b KEYWORD_ONLY optional"], "b is now KEYWORD_ONLY"),
        ([A, B.replace("optional", "required")], "b has lost its default"),
        ([A, B, "c KEYWORD_ONLY required"], "c is new and has no default"),
    ],
)
def test_a_signature_may_only_grow(parameters, fault):
    old, new = ({"offers": {}, "demands": {}, "calls": {"f": p}} for p in ([A, B], parameters))
    assert breaks(old, new) == ([f"f: {fault}"] if fault else [])
