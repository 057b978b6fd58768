"""The `compact` preset: steps that follow the local noise, and side markers."""

import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageFont

import daic
from daic.backends import Frame
from daic.evidence.sampling import judged, sample
from daic.search.noise.rule import NoiseRule
from daic.search.optimiser import search_all
from daic_plugins.codecs.wavelet import codestream
from tests.support.decoders import ffmpeg, is_valid
from tests.support.images import grain

COMPACT = daic.Policy.load("compact")
PLAIN = COMPACT.replace(encoding={"local_steps": False})
WAVELETS = ["jpeg2000", "htj2k"]


def uneven(shape=(200, 400)):
    """The noise grows fivefold from left to right."""
    level = np.interp(np.arange(shape[1]), [40, 200], [8, 40])
    return Frame(np.rint(2000 + grain(0, shape, 1, blur=0.5) * level).astype(np.uint16), 12)


def best_of(frame, policy, kind="mr"):
    return search_all(frame, policy, NoiseRule.of(policy, kind)).best


def marked(text, value, size=40):
    picture = Image.new("L", (400, 400))
    pen = ImageDraw.Draw(picture)
    pen.fontmode = "1"
    pen.multiline_text((30, 30), text, 255, ImageFont.load_default(size))
    ink = np.array(picture) > 0
    values = np.where(ink, value, 1000 + grain(0, ink.shape, 10))
    values[-1, -1] = 200  # So that no marker is at the lowest value.
    return Frame(np.rint(values).astype(np.uint16), 12), ink


def test_its_keys_are_off_in_every_other_preset():
    for name in ("default", "archive", "cautious", "german", "canadian", "lossless"):
        policy = daic.Policy.load(name)
        assert policy.guards.exact_markers and not policy.encoding.local_steps
    assert NoiseRule.of(COMPACT, "ct", head=True).max_ratio is None


@pytest.mark.parametrize("codec", WAVELETS)
def test_local_steps_save_and_every_decoder_agrees(codec, monkeypatch):
    doublings, relabel = [], codestream.relabel
    monkeypatch.setattr(
        codestream, "relabel", lambda *parts: doublings.append(parts[-1]) or relabel(*parts)
    )
    frame = uneven()
    plain, local = (best_of(frame, each.replace(codec=codec)) for each in (PLAIN, COMPACT))
    assert len(local.data) < 0.8 * len(plain.data)
    assert {0, 2} <= {int(n) for band in doublings[-1] for n in band.ravel()}
    assert np.abs(ffmpeg(local.data, frame) - local.decoded.pixels).max() <= 1
    assert is_valid(local.data, codec)
    assert daic.assess(frame.pixels, local.decoded.pixels, by_noise="mr").accepted


@pytest.mark.parametrize("shape", [(32, 33), (65, 257), (129, 131), (257, 64)])
def test_local_steps_fit_any_size(shape):
    assert best_of(uneven(shape), COMPACT.replace(codec="htj2k", guards={"min_saving": 0}))


def test_a_stated_error_limit_holds_where_there_is_room_for_more():
    frame = uneven()
    best = best_of(frame, COMPACT.replace(codec="htj2k", guards={"max_error": 20}))
    assert np.abs(best.decoded.rescale() - frame.pixels).max() <= 19


@pytest.mark.parametrize("value", [4095, 3000, 300])
def test_a_bold_marker_is_held_to_the_error_limit(value):
    frame, ink = marked("R", value)
    fast = COMPACT.replace(codec="htj2k")
    assert best_of(frame, fast.replace(guards={"exact_markers": True}), "radiograph") is None
    best = best_of(frame, fast, "radiograph")
    assert 0 < np.abs(best.decoded.rescale() - frame.pixels)[ink].max() <= 40


@pytest.mark.parametrize(("text", "value"), [("FAINT", 1090), ("A PAGE OF TEXT\n" * 8, 4095)])
def test_faint_text_and_a_page_of_text_stay_exact(text, value):
    assert best_of(marked(text, value)[0], COMPACT, "radiograph") is None


@pytest.mark.slow
def test_local_steps_on_real_scans(data):
    savings = []
    for folder in sorted([*(data / "body").iterdir(), *(data / "studies").iterdir()]):
        sizes = np.zeros(2)
        for each in sample([folder], COMPACT, 4, 0, judged):
            plain, local = (best_of(each.frame, p, each.noise.kind) for p in (PLAIN, COMPACT))
            if plain:
                sizes += len(plain.data), len(local.data)
                assert np.abs(ffmpeg(local.data, each.frame) - local.decoded.pixels).max() <= 1
                assert is_valid(local.data, "jpeg2000")
        savings.append(1 - sizes[1] / sizes[0])
    assert min(savings) > 0 and np.mean(savings) > 0.08
