import numpy as np
import pydicom
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import daic
from daic import registry
from daic.backends import Frame
from daic.search.bracketing import strongest
from daic.search.ladder import Ladder
from tests.support import oracle
from tests.support.images import head, hounsfield, real_slice

CODECS = ("jpeg2000", "htj2k", "jpeg")
heads = st.builds(
    head,
    st.integers(0, 999),
    st.tuples(st.integers(48, 140), st.integers(48, 140)),
    st.floats(1, 25),
)


@given(heads, st.sampled_from(CODECS))
def test_an_identical_image_is_accepted(values, codec):
    assessment = daic.assess(values, values, daic.Policy(codec=codec))
    assert assessment.accepted
    assert assessment.verdict == "does_not_compromise"


@given(heads, st.sampled_from(CODECS), st.sampled_from(["blur", "noise", "flat"]))
def test_a_ruined_image_is_refused_by_the_network_alone(values, codec, how):
    ruined = {
        "blur": ndimage.gaussian_filter(values, 4),
        "noise": values + np.random.default_rng(0).normal(0, 60, values.shape),
        "flat": np.full_like(values, 30),
    }[how]
    assessment = daic.assess(values, ruined, daic.Policy(codec=codec, guards={"max_error": 1e6}))
    assert not assessment.accepted
    assert assessment.posterior < 0.01


@given(
    heads, st.sampled_from(CODECS), st.integers(3, 60), st.none() | st.floats(2, 12), st.booleans()
)
def test_no_result_breaks_a_guard(values, codec, max_error, max_ratio, tissue_aware):
    guards = {"max_error": max_error, "max_ratio": max_ratio}
    result = daic.optimise(
        values, daic.Policy(codec=codec, guards=guards, tissue_aware=tissue_aware)
    )
    if result.best is None:
        return
    backend = registry.lossy_codec(codec)
    decoded = backend.decode(result.data) + result.best.decoded.intercept
    assert oracle.broken_rules(values, decoded, backend.network, max_error) == []
    assert values.nbytes / len(result.data) <= (max_ratio or np.inf)
    exact = registry.lossless_codec(backend.lossless).encode(Frame(values, 16))
    assert len(result.data) <= 0.9 * len(exact)
    assert len(result.data) == min(p.size for p in result.probes if p.passed and p.size)


@settings(max_examples=300)
@given(
    st.lists(st.tuples(st.booleans(), st.floats(-9, 9)), min_size=1, max_size=200),
    st.integers(-5, 205),
)
def test_the_bracket_ends_on_a_passing_rung_whatever_the_margins(rungs, start):
    tried = []
    found = strongest(range(len(rungs)), start, lambda rung: tried.append(rung) or rungs[rung])
    assert found == -1 or (found in tried and rungs[found][0])
    assert found + 1 == len(rungs) or not rungs[found + 1][0]
    assert len(tried) <= 14


@given(st.floats(0.3, 3), st.floats(0.1, 2), st.integers(0, 99))
def test_on_smooth_margins_it_saves_probes_and_stops_close_by(slope, limit, start):
    steps, tried = [0.022 * rung for rung in range(100)], []

    def trial(rung):
        tried.append(rung)
        return steps[rung] <= limit, slope * (limit - steps[rung])

    exact, probes = strongest(steps, start, trial), len(tried)
    found = strongest(steps, start, trial, smooth=True)
    assert exact - (1 if slope > 0.5 else 3) <= found <= exact and len(tried) <= 2 * probes
    assert found == exact or len(tried) < 2 * probes


@pytest.mark.parametrize(("smooth", "probed"), [(True, [5]), (False, [5, 6])])
def test_a_rung_with_no_margin_left_ends_a_smooth_search(smooth, probed):
    tried = []

    def trial(rung):
        tried.append(rung)
        return rung <= 5, 5.1 - rung

    assert strongest(range(10), 5, trial, smooth=smooth) == 5 and tried == probed


def test_bytes_decide_where_previews_lie(monkeypatch):
    values = head()
    ladder = Ladder(Frame(values, 16, hounsfield=True), "jpeg2000", daic.Policy())
    monkeypatch.setattr(ladder.encoder, "preview", lambda setting: values)
    result = ladder.search()
    assert any(probe.size and not probe.passed for probe in result.probes)
    assert oracle.broken_rules(values, registry.lossy_codec("jpeg2000").decode(result.data)) == []


def test_quality_that_is_not_monotone_never_lets_a_failing_result_through(monkeypatch):
    values = head()
    for period in (2, 3, 5):
        ladder = Ladder(Frame(values, 16, hounsfield=True), "jpeg", daic.Policy())
        real = ladder.encoder.encode
        monkeypatch.setattr(
            ladder.encoder,
            "encode",
            lambda q, real=real, period=period: real(q if q % period else 5),
        )
        result = ladder.search()
        assert result.setting is None or result.setting % period
        assert (
            result.best is None
            or oracle.broken_rules(values, result.best.decoded.rescale(), "jpeg") == []
        )
        assert any(not probe.passed for probe in result.probes)


def _exhaustive(values, codec):
    ladder = Ladder(Frame(values, 16, hounsfield=True), codec, daic.Policy())
    strong = [s for s in ladder.encoder.settings if ladder.encoder.step(s) > 2.5]
    candidates = (ladder.encode(setting, stop_early=True) for setting in strong)
    return min(len(each.data) for each in candidates if each.assessment.accepted)


@pytest.mark.parametrize("codec", CODECS)
def test_within_two_percent_of_an_exhaustive_search(codec):
    values = np.maximum(real_slice(), -1024)
    assert len(daic.optimise(values, daic.Policy(codec=codec)).data) <= 1.02 * _exhaustive(
        values, codec
    )


@pytest.mark.parametrize(("scanner", "least"), [("ge", 11.6), ("toshiba-soft", 10.8)])
def test_ratios_on_real_scans(scanner, least, data):
    decisions = [
        daic.recompress(pydicom.dcmread(path)).decision
        for path in (data / "head-ct" / scanner).iterdir()
    ]
    assert len(decisions) * 512 * 512 * 2 / sum(each.pixel_bytes for each in decisions) >= least
    values = hounsfield(pydicom.dcmread(data / "head-ct" / scanner / "15.dcm")).astype(np.int16)
    assert len(daic.optimise(values).data) <= 1.02 * _exhaustive(values, "jpeg2000")


def test_with_nothing_visible_there_is_no_result():
    result = daic.optimise(np.full((64, 64), -1000))
    assert (result.data, result.stopped_by) == (None, "no_verdict")


def test_the_constraint_that_stopped_the_search_is_named():
    guard = {"metric": "psnr", "window": "brain", "min": 45}
    for guards, constraint in [
        ({"max_ratio": 8}, "max_ratio"),
        ({"max_error": 6}, "max_error"),
        ({"metrics": [guard]}, "guard:brain:psnr"),
        ({"min_saving": 0.9}, "min_saving"),
    ]:
        assert daic.optimise(real_slice(), daic.Policy(guards=guards)).stopped_by == constraint


def test_auto_keeps_the_smaller():
    sizes = {
        c: len(daic.optimise(head(), daic.Policy(codec=c)).data)
        for c in ("jpeg", "jpeg2000", "auto")
    }
    assert sizes["auto"] == min(sizes["jpeg"], sizes["jpeg2000"]) != max(sizes.values())
