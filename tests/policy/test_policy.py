from datetime import date

import pytest
from pydicom import uid

import daic
from daic.errors import PolicyError
from daic.model.network import BUNDLED_FILE
from daic.pipeline.path import Circumstances
from daic.policy.schema import PRESETS
from tests.support import tools
from tests.support.images import ct, model_with, real_slice, through

SITE = """\
# Zürich
codec = "htj2k"
uid = "keep"

[guards]
max_error = 20.5

[[rules]]
name = "thin"
action = "lossless"
match = { modality = "ct", body_part = "head", max_slice_thickness = 1 }
"""


def load(tmp_path, content):
    path = tmp_path / "site.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return daic.Policy.load(path)


@pytest.mark.parametrize(
    "content",
    [
        SITE.encode("utf-8-sig"),
        SITE.replace("\n", "\r\n").encode(),
        SITE.encode("utf-16"),
        SITE.replace("\n", "\r\n").encode("utf-16-be"),
        SITE.replace('"htj2k"', '"HTJ2K"').replace("keep", "Keep").replace("lossless", "LOSSLESS"),
        SITE.replace('"ct"', '"CT"').replace('"head"', '["Brain"]'),
    ],
)
def test_however_it_was_saved_it_is_the_same_policy(content, tmp_path):
    assert load(tmp_path, content).id == load(tmp_path, SITE).id


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('codek = "jpeg"', "codek: unknown key; did you mean 'codec'"),
        ('codec = "jpg"', "did you mean 'jpeg'"),
        ('codec = "jpeg-ls"', "not a lossy codec"),
        ('lossless_codec = "jpeg"', "not a lossless codec"),
        ("[guards]\nmax_eror = 3", "did you mean 'max_error'"),
        ("[guards]\nmax_error = -3", "guards.max_error: should be greater than 0"),
        ("[guards]\nmax_error = nan", "finite"),
        ("[guards]\nmax_error = 2,5", "decimals with a point"),
        ("[guards]\nmin_posterior = 95", "less than 1"),
        ('[[guards.metrics]]\nmetric = "psnr"', "give min or max"),
        ('[[windows]]\nname = "stroke"\ncenter = 35\nwidth = 30', "judged_as"),
        ('[[rules]]\nname = "a"\nmatch.sop_class = "CT Image"', "no SOP class"),
        ('model = "missing.json"', "cannot read"),
        ("# nothing\n", "holds no settings"),
        ('[[rules]]\nname = "a"\nmatch.modality = "CT, MR"', "no modality"),
        ("version = 2", "upgrade"),
        (SITE.encode("cp1252"), "line 1: not utf-8"),
    ],
)
def test_a_wrong_file_is_explained(content, message, tmp_path):
    with pytest.raises(PolicyError, match=message):
        load(tmp_path, content)


def test_a_model_without_the_codecs_network_is_refused_at_once():
    bundled = daic.Model.load()
    model = model_with(networks={"jpeg": bundled.networks["jpeg"]})
    with pytest.raises(PolicyError, match="no jpeg2000 network"):
        daic.Policy(model=model)


def test_it_is_frozen_and_hashable():
    policy = daic.Policy()
    with pytest.raises(ValueError, match="frozen"):
        policy.action = "lossless"
    assert len({policy, daic.Policy.load("default"), policy.replace(uid="keep")}) == 2


@pytest.mark.parametrize("name", [*(path.stem for path in PRESETS.iterdir()), "site"])
def test_what_show_prints_loads_as_the_same_policy(name, tmp_path):
    expected = load(tmp_path, SITE) if name == "site" else daic.Policy.load(name)
    shown = tools.daic("policy", "show", tmp_path / "site.toml" if name == "site" else name).stdout
    assert load(tmp_path, shown).id == expected.id


def test_a_model_is_found_beside_the_policy_and_a_change_to_it_is_noticed(tmp_path):
    ids = set()
    for labels in ("level_class", "other"):
        (tmp_path / "ours.json").write_text(BUNDLED_FILE.read_text().replace("level_class", labels))
        ids.add(load(tmp_path, '[[rules]]\nname = "a"\nmodel = "ours.json"').id)
    assert len(ids) == 2


@pytest.mark.parametrize(
    ("matching", "other"),
    [
        ({"modality": "CT"}, {"modality": "MR"}),
        ({"body_part": "brain"}, {"body_part": "chest"}),
        ({"sop_class": "CT Image Storage"}, {"sop_class": uid.MRImageStorage}),
        ({"min_slice_thickness": 5}, {"max_slice_thickness": 4.9}),
        ({"sender": ["ct1", "CT2"]}, {"sender": "CT3"}),
        ({"max_age_days": 30}, {"min_age_days": 31}),
    ],
)
def test_the_first_rule_that_matches_decides(matching, other):
    rules = [
        {"name": "first", "match": other, "action": "unchanged"},
        {"name": "second", "match": matching, "codec": "jpeg"},
        {"name": "third", "action": "lossless"},
    ]
    known = Circumstances(sender="CT2", today=date(2020, 2, 1))
    decision, _ = through(ct(), daic.Policy(rules=rules), known)
    assert (decision.rule, decision.action, decision.codec) == ("second", "lossy", "jpeg")


def test_a_rule_changes_windows_and_only_the_guards_that_it_names():
    window = {"name": "stroke", "center": 35, "width": 30, "judged_as": "brain"}
    rule = {"name": "a", "windows": [window], "guards": {"max_ratio": 20}}
    decision, _ = through(ct(), daic.Policy(guards={"max_error": 9}, rules=[rule]))
    assert list(decision.windows) == ["stroke"]
    assert decision.max_error <= 9


@pytest.mark.parametrize(("preset", "cap"), [("german", 5), ("canadian", 8)])
def test_caps_count_bits_stored(preset, cap):
    source = ct(real_slice().clip(-2048, 2047), 12)
    decision, _ = through(source, daic.Policy.load(preset))
    assert decision.action == "lossy"
    assert 0.97 * cap < decision.ratio * 12 / 16 <= cap
    assert through(source, daic.Policy.load("lossless"))[0].action == "lossless"
