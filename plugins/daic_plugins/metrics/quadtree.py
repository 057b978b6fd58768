"""Hosaki plots and Eskicioglu charts (the survey's algorithms 1 and 2).

docs/metrics.md names the survey, and each choice made where it is silent.
"""

import math
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from daic.backends import Grey, Metric, Scorer, View

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Blocks = NDArray[np.float64]
Chosen = NDArray[np.bool_]

SIDES = (1, 2, 4, 8, 16)
#: A block is uniform if its variance is at most this.
_THRESHOLD = 100
#: Deviations and blockiness are drawn as shares of this.
_FULL_SCALE = 100
# The angles of the Hosaki plot's half-axes, by block size.
_MEAN_ANGLES = np.radians([72, 36, 0, -36, -72])
_DEVIATION_ANGLES = np.radians([112.5, 157.5, 202.5, 247.5])
_FEATURES = ("share", "range", "deviation", "blockiness")


def _blocks(image: Grey, side: int) -> Blocks:
    """Indexed by the block's row and column, then the pixel's. The edges are mirrored to fit."""
    whole = np.pad(image, [(0, -length % SIDES[-1]) for length in image.shape], mode="symmetric")
    return whole.reshape(len(whole) // side, side, -1, side).swapaxes(1, 2).astype(np.float64)


def _segment(image: Grey, smallest: int) -> dict[int, Chosen]:
    """For each size, which blocks of that size are leaves of the quadtree."""
    leaves, undecided = {}, np.ones(_blocks(image, SIDES[-1]).shape[:2], np.bool_)
    for side in (each for each in reversed(SIDES) if each >= smallest):
        uniform = _blocks(image, side).var(axis=(2, 3)) <= _THRESHOLD
        leaves[side] = undecided & (uniform | (side == smallest))
        undecided = (undecided & ~uniform).repeat(2, axis=0).repeat(2, axis=1)
    return dict(sorted(leaves.items()))


def _moments(image: Grey, leaves: dict[int, Chosen]) -> Blocks:
    """Each class's mean less the mean of the classes, and its mean deviation; 0 if empty."""
    moments = np.zeros((2, len(leaves)))
    used = np.array([chosen.any() for chosen in leaves.values()])
    for index, (side, chosen) in enumerate(leaves.items()):
        if used[index]:
            blocks = _blocks(image, side)[chosen]
            moments[:, index] = blocks.mean(), blocks.std(axis=(1, 2)).mean()
    moments[0, used] -= moments[0, used].mean()
    return moments


def _area(lengths: list[float], angles: Blocks) -> float:
    return sum(a * b for a, b in pairwise(lengths)) * math.sin(abs(angles[1] - angles[0])) / 2


class Hosaki(Metric):
    summary = "Hosaki plot: the area for noise (left) plus that for fidelity (right)"
    higher_is_better = False
    ideal = 0.0

    def prepare(self, reference: View) -> Scorer:
        def score(test: Grey) -> float:
            found = self.details(reference, test)
            return _area(found["means"], _MEAN_ANGLES) + _area(
                found["deviations"], _DEVIATION_ANGLES
            )

        return score

    def details(self, reference: View, test: Grey) -> dict[str, Any]:
        leaves = _segment(reference.pixels, 1)
        means, deviations = np.abs(_moments(reference.pixels, leaves) - _moments(test, leaves))
        return {"means": means.tolist(), "deviations": deviations[1:].tolist()}

    def draw(self, details: dict[str, Any], figure: "Figure") -> None:
        axes = figure.add_subplot(polar=True)
        for key, angles in (("means", _MEAN_ANGLES), ("deviations", _DEVIATION_ANGLES)):
            axes.fill([angles[0], *angles], [0, *details[key]], alpha=0.7)
            axes.plot(angles, details[key], ".")
        labels = [f"μ {side}" for side in SIDES] + [f"σ {side}" for side in SIDES[1:]]
        axes.set_xticks(np.concatenate([_MEAN_ANGLES, _DEVIATION_ANGLES]) % (2 * np.pi), labels)
        axes.set_yticks([float(f"{axes.get_ylim()[1] * share:.1g}") for share in (0.4, 0.8)])
        axes.set(title="Hosaki plot, by block size", rlabel_position=90)


class Eskicioglu(Metric):
    summary = "Eskicioglu chart: the mean difference between the two images' bars"
    higher_is_better = False
    ideal = 0.0

    def prepare(self, reference: View) -> Scorer:
        original = _bars(reference.pixels)
        return lambda test: float(np.abs(original - _bars(test)).mean())

    def details(self, reference: View, test: Grey) -> dict[str, Any]:
        return {
            name: dict(zip(_FEATURES, _bars(image).tolist(), strict=True))
            for name, image in (("original", reference.pixels), ("compressed", test))
        }

    def draw(self, details: dict[str, Any], figure: "Figure") -> None:
        panels = figure.subplots(2, sharex=True, sharey=True)
        for axes, (name, bars) in zip(panels, details.items(), strict=True):
            for index, (feature, heights) in enumerate(bars.items()):
                axes.bar(np.arange(4) + 0.2 * index - 0.3, heights, 0.2, label=feature)
            axes.set_ylabel(name)
        panels[0].set_title("Eskicioglu chart, by block size")
        panels[1].set_xticks(range(4), [f"{side}×{side}" for side in SIDES[1:]])
        handles = panels[0].get_legend_handles_labels()
        figure.legend(*handles, loc="outside lower center", ncols=4, fontsize=7)


def _bars(image: Grey) -> Blocks:
    """By feature, then by block size."""
    bars = np.zeros((len(_FEATURES), len(SIDES) - 1))
    for index, (side, chosen) in enumerate(_segment(image, 2).items()):
        if chosen.any():
            blocks = _blocks(image, side)
            bars[:, index] = (
                chosen.mean(),
                len(np.unique(blocks[chosen])) / 256,
                blocks[chosen].std(axis=(1, 2)).mean() / _FULL_SCALE,
                _end_of_block(blocks, chosen) / _FULL_SCALE,
            )
    return bars


def _end_of_block(blocks: Blocks, chosen: Chosen) -> float:
    """EOBD (equation 7i): the steps across each chosen block's lower and right edges."""
    below = (blocks[:-1, :, -1, :] - blocks[1:, :, 0, :])[chosen[:-1]]
    right = (blocks[:, :-1, :, -1] - blocks[:, 1:, :, 0])[chosen[:, :-1]]
    return math.sqrt(sum(np.mean(steps**2) for steps in (below, right) if steps.size))
