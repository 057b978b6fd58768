"""Every reason has a stable code, also in records that were stored without one."""

import ast
import json
import pickle
import re

import pytest

from daic import Decision, ReasonCode
from daic.dicom import limits
from daic.errors import ImageError
from daic.pipeline.released_reasons import RELEASED_CODES, code_of
from daic.pipeline.scope import kinds
from daic.policy.terms import KINDS
from tests.support.tools import ROOT

#: Given by the service or a plugin, or found only in stored records.
NOT_GIVEN_BY_THE_CORE = {
    "broken_reference",
    "cannot_compare",
    "changed_in_pacs",
    "corrected_in_pacs",
    "deleted_in_pacs",
    "doubled_in_pacs",
    "headers_disagree",
    "no_room",
    "old_header_resent",
    "original_damaged",
    "patient_recycled",
    "quota_unknown",
    "referenced_in_pacs",
    "rejection_not_repeated",
    "result_damaged",
    "upload_vanished",
    "not_smaller",
    "old_orthanc_script",
    "original_restored",
    "sender_unknown",
    "delivery_unknown",
    "not_archived",
    "recovered",
    "series_at_destination",
    "series_split",
    "series_unfinished",
    "series_unreadable",
    "shadow_mode",
    "study_unfinished",
    "too_small",
    "uid_conflict",
    "unsupported_colour_space",
}


def test_every_code_is_given_by_the_core_or_listed():
    source = "".join(path.read_text() for path in (ROOT / "daic").rglob("*.py"))
    given = {ReasonCode[name] for name in re.findall(r"ReasonCode\.([A-Z_]+)", source)}
    assert set(ReasonCode) - given == NOT_GIVEN_BY_THE_CORE


def test_no_error_that_can_reach_a_record_is_raised_with_a_bare_sentence():
    bare = {
        path.name
        for layer in ("batch", "dicom", "pipeline", "search")
        for path in (ROOT / "daic" / layer).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Call)
        and ast.unparse(node.func) in ("ImageError", "NotDicomError", "RangeError")
        and any(isinstance(each, ast.Constant | ast.JoinedStr) for each in node.args[:1])
    }
    # The first raises to the library's caller, and the errors of the second are suppressed.
    assert bare == {"datasets.py", "repacking.py"}


def test_every_code_is_explained():
    assert len({code.sentence for code in ReasonCode}) == len(ReasonCode.__members__)
    for code in ReasonCode:
        assert re.fullmatch("[a-z]+(_[a-z]+)*", code) and code.name == code.upper()
        assert code.meaning.endswith(".") and ". " not in code.meaning
        assert code.advice.endswith(".")


def test_released_sentences_stay():
    assert {code for code in RELEASED_CODES.values() if code_of(code.sentence) != code} == set()


def test_sentences_agree_with_the_settings_that_they_name():
    assert f" {limits.NESTING} " in ReasonCode.NESTED_TOO_DEEP.sentence
    for kind in set(KINDS) - {"angiography"}:
        assert f'allow = ["{kind}"]' in kinds.reason(kind).sentence


@pytest.mark.parametrize(
    ("stored", "code"),
    [
        ({"reason": "it is not an image"}, "not_image"),
        ({"reason": "a worker hung on it"}, "worker_hung"),
        ({"reason": "it has no SOP Class or SOP Instance UID"}, "missing_uid"),
        ({"reason": "a plugin's own words"}, "unknown"),
        ({"reason": "other words", "reason_code": "not_image"}, "not_image"),
        ({"reason": "it is not an image", "reason_code": "unknown"}, "not_image"),
        ({"reason": "other words", "reason_code": "from_a_newer_release"}, "unknown"),
    ],
)
def test_a_stored_record_gets_its_code_and_keeps_its_sentence(stored, code):
    decision = Decision.from_dict({"action": "unchanged", **stored})
    assert decision.reason_code is ReasonCode(code)
    assert decision.reason == stored["reason"]


def test_a_code_survives_json_and_a_trip_from_a_worker():
    decision = Decision.of("unchanged", ReasonCode.DAMAGED, "why")
    assert type(decision.to_dict()["reason_code"]) is str
    assert Decision.from_dict(json.loads(json.dumps(decision.to_dict()))) == decision
    error = pickle.loads(pickle.dumps(ImageError(ReasonCode.DAMAGED, "why")))
    assert (error.code, str(error)) == (ReasonCode.DAMAGED, "the file is damaged (why)")
