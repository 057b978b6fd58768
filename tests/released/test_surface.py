"""Programs written against the released commit keep working: daic may add, and never take away."""

import copy
import json
import subprocess
import sys

import pytest

from tests.released import stored, survey
from tests.released.comparing import breaks

RELEASED = json.loads(survey.FILE.read_text())


@pytest.mark.parametrize("part", RELEASED)
def test_all_that_was_released_is_still_offered(part, tmp_path):
    assert breaks(RELEASED[part], survey.survey(part, tmp_path / "v1")) == []


def test_a_copy_of_the_released_orthanc_script_can_still_use_the_worker():
    instance = (stored.V1 / "input/disc1/2.dcm").read_bytes()
    command = [sys.executable, "-P", "-m", "daic_plugins.orthanc_hook.worker", "default"]
    request = b"%d\n" % len(instance) + instance
    done = subprocess.run(command, input=request, capture_output=True, check=True)
    line, result = done.stdout.split(b"\n", 1)
    answer = json.loads(line)
    assert 0 < answer["size"] == len(result) < len(instance)
    assert "lossless" in answer["message"] and answer["needs_attention"] is False


@pytest.mark.parametrize("part", RELEASED)
def test_any_one_removal_is_a_break_and_no_addition_is(part):
    whole = RELEASED[part]
    assert whole["offers"] and all(whole["offers"].values())
    for owner, names in whole["offers"].items():
        for name in names:
            rest = [each for each in names if each != name]
            less = whole | {"offers": whole["offers"] | {owner: rest}}
            assert breaks(whole, less) == [f"{owner}: {name} is gone"]
            assert breaks(less, whole) == []


def test_a_new_abstract_method_is_a_break():
    new = copy.deepcopy(RELEASED["library"])
    new["demands"]["daic.backends.Metric"].append("warm_up")
    assert breaks(RELEASED["library"], new) == ["daic.backends.Metric: warm_up is now required"]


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
