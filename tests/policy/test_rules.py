"""Rule conditions, warnings, and how a change to one guard leaves the others."""

import pytest

import daic
from daic.errors import PolicyError
from daic.policy.schema import PolicyWarning
from tests.support import tools
from tests.support.images import ct, item, save, through

CAUTIOUS = daic.Policy.load("cautious")


def with_rule(**match):
    return daic.Policy(rules=[{"name": "mine", "match": match, "action": "unchanged"}])


@pytest.mark.parametrize(
    ("match", "keyword", "meets", "misses"),
    [
        ({"image_type": ["Helix", "VMI"]}, "ImageType", ["ORIGINAL", "HELIX"], ["ORIGINAL"]),
        ({"description": "*stroke*"}, "StudyDescription", "CT Stroke alert", "CT Trauma"),
        ({"description": "bone ?mm"}, "SeriesDescription", "BONE 2MM", "Thin bone 2mm"),
        ({"protocol": ["1.[12] *", "x"]}, "ProtocolName", "1.2 Head", "1.3 Head"),
        ({"min_patient_age": 65}, "PatientAge", "065Y", "064Y"),
        ({"max_patient_age": 1}, "PatientAge", "023M", "024M"),
        ({"max_patient_age": 17}, "PatientBirthDate", "20020103", "20020102"),
        ({"priority": "stat"}, "RequestedProcedurePriority", "STAT", "ROUTINE"),
        (
            {"priority": "high"},
            "RequestAttributesSequence",
            [item(ReportingPriority="HIGH")],
            [item(ReportingPriority="LOW")],
        ),
        ({"manufacturer": "siemens*"}, "Manufacturer", "Siemens Healthineers", "Philips"),
        ({"kernel": "H[67]0*"}, "ConvolutionKernel", ["H70h", "2"], "H31s"),
        ({"sequence": "*tse*"}, "SequenceName", "*tse2d1_15", "*fl3d1"),
        ({"sequence": "ir"}, "ScanningSequence", ["SE", "IR"], "GR"),
        ({"sequence": "tfe"}, "PulseSequenceName", "TFE", "TSE"),
    ],
)
def test_a_condition_is_met_by_its_value_alone(match, keyword, meets, misses):
    policy = with_rule(**match).replace(action="unchanged")
    sources = (ct(**{"PatientBirthDate": None, keyword: each}) for each in (meets, misses, None))
    assert [through(source, policy)[0].rule for source in sources] == ["mine", None, None]


def test_every_condition_must_hold():
    policy = with_rule(manufacturer="ge*", kernel="bone*")
    assert through(ct(Manufacturer="GE", ConvolutionKernel="BONEPLUS"), policy)[0].rule == "mine"
    assert through(ct(Manufacturer="GE", ConvolutionKernel="STANDARD"), policy)[0].rule is None


@pytest.mark.parametrize(
    ("key", "value", "nearest"),
    [
        ("modality", "CTT", "ct"),
        ("modality", "PET", "pt"),
        ("body_part", "haed", "head"),
        ("priority", "urgent", "stat"),
        ("image_type", "LOCALISER", "localizer"),
    ],
)
def test_a_value_that_can_match_nothing_gets_the_nearest(key, value, nearest):
    with pytest.warns(PolicyWarning, match=f"rule 'mine': match.{key}: .*did you mean '{nearest}'"):
        with_rule(**{key: value})


def test_known_values_and_a_makers_own_image_type_get_no_warning():
    assert not with_rule(modality="CT", body_part="Brain", image_type="CT_SOM5 SPI").warnings


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"allow": "childern"}, "did you mean 'children'"),
        ({"allow": "mammography"}, "no kind of image"),
        ({"guards": {"max_ratio": 0.5}}, "max_ratio"),
        ({"guards": {"max_local_change": 0}}, "max_local_change"),
        (
            {"rules": [{"name": "a", "match": {"min_patient_age": 9, "max_patient_age": 8}}]},
            "nothing can match",
        ),
    ],
)
def test_an_impossible_setting_is_an_error(settings, message):
    with pytest.raises(PolicyError, match=message):
        daic.Policy(**settings)


def test_a_run_shows_warnings_and_a_rule_that_never_matched(tmp_path):
    (tmp_path / "site.toml").write_text(
        'action = "unchanged"\n[[rules]]\nname = "typo"\nmatch.modality = "CTT"\n'
        '[[rules]]\nname = "rest"\n'
    )
    source = save(ct(), tmp_path / "in" / "a.dcm")
    said = tools.daic("compress", source, "--dry-run", "--policy", tmp_path / "site.toml").stderr
    assert said.count("did you mean 'ct'") == 1
    rows = [line.split() for line in said.splitlines()]
    assert ["0", "typo"] in rows
    assert ["1", "rest"] in rows


def test_changing_one_guard_keeps_the_others():
    guards = CAUTIOUS.replace(guards={"max_ratio": 20}).replace(guards={"max_error": 9}).guards
    assert len(guards.metrics) == 2
    assert guards == CAUTIOUS.guards.model_copy(update={"max_ratio": 20, "max_error": 9})


def test_a_metric_guard_replaces_only_its_own_and_an_empty_list_clears_them():
    changes = [{"metric": "mssim", "window": "brain", "min": 0.99}, {"metric": "psnr", "min": 30}]
    metrics = CAUTIOUS.replace(guards={"metrics": changes}).guards.metrics
    assert {each.metric: each.min for each in metrics} == {
        "faint_contrast": 0.993,
        "mssim": 0.99,
        "psnr": 30,
    }
    assert CAUTIOUS.replace(guards={"metrics": []}).guards.metrics == ()


def test_rules_keep_the_other_guards_even_when_saved_and_loaded(tmp_path):
    rules = [
        {"name": "tighter", "guards": {"max_error": 9}},
        {"name": "uncapped", "guards": {"max_ratio": "none"}},
    ]
    policy = CAUTIOUS.replace(guards={"max_ratio": 8}, rules=rules)
    (tmp_path / "site.toml").write_text(policy.to_toml())
    for each in (policy, daic.Policy.load(tmp_path / "site.toml")):
        found = [(v.guards.max_error, v.guards.max_ratio, v.guards.metrics) for v in each.variants]
        assert found == [(9, 8, CAUTIOUS.guards.metrics), (24, None, CAUTIOUS.guards.metrics)]


@pytest.mark.parametrize(
    "settings",
    [{"guards": {"max_ratio": 1}}, {"rules": [{"name": "a", "guards": {"max_ratio": 1}}]}],
)
def test_a_ratio_of_one_is_lossless(settings):
    decision, _ = through(ct(), daic.Policy(**settings))
    assert (decision.action, decision.reason) == ("lossless", "the policy asks for lossless")
