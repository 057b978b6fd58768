"""How well faint local contrast survives: a per-image stand-in for the lesion test.

If compression scales an observer's score and adds noise of its own, the share of d′ that is kept
equals the correlation between the scores before and after. That needs no inserted lesion.
"""

import numpy as np
from numpy.typing import NDArray

from daic.backends import Grey, Metric, Scorer, View

Sums = NDArray[np.float64]

#: Half-widths of a square and of its surround, like the discs and rings of `daic validate`.
_TARGETS = ((2, 5), (3, 7), (6, 10))
_STRIDE = 3
_MOSTLY_VISIBLE = 0.97
#: Scores beyond this many deviations are anatomy, which survives easily and would flatter the rest.
_ANATOMY = 2.5
_LEAST_SITES = 100


class FaintContrast(Metric):
    summary = "correlation of faint local contrast in flat tissue, at the worst of three sizes"
    higher_is_better = True
    ideal = 1.0

    def prepare(self, reference: View) -> Scorer:
        original, visible, targets = _table(reference.pixels), _table(reference.visible), []
        for inner, outer in _TARGETS:
            scores = _contrasts(original, inner, outer)
            inside = _means(visible, outer, outer) >= _MOSTLY_VISIBLE
            if inside.sum() >= _LEAST_SITES:
                deviation = 1.4826 * np.median(np.abs(scores[inside]))
                flat = inside & (np.abs(scores) <= _ANATOMY * deviation)
                targets.append((inner, outer, flat, scores[flat]))

        def score(test: Grey) -> float:
            table = _table(test)
            found = (
                _agreement(before, _contrasts(table, i, o)[flat]) for i, o, flat, before in targets
            )
            return min(found, default=1.0)

        return score


def _agreement(before: Sums, after: Sums) -> float:
    if np.array_equal(before, after):
        return 1.0
    return float(before @ after) / max(float(np.linalg.norm(before) * np.linalg.norm(after)), 1e-12)


def _table(image: Grey | NDArray[np.bool_]) -> Sums:
    """A summed-area table."""
    table = np.zeros((image.shape[0] + 1, image.shape[1] + 1))
    table[1:, 1:] = image
    return table.cumsum(axis=0, out=table).cumsum(axis=1, out=table)


def _means(table: Sums, half: int, margin: int) -> Sums:
    """Over squares, centred on a grid that keeps `margin` from the image's edges."""
    rows, columns = (np.arange(margin, side - 1 - margin, _STRIDE) for side in table.shape)
    strips = table[rows + half + 1] - table[rows - half]
    sums: Sums = strips[:, columns + half + 1] - strips[:, columns - half]
    return sums / (2 * half + 1) ** 2


def _contrasts(table: Sums, inner: int, outer: int) -> Sums:
    return _means(table, inner, outer) - _means(table, outer, outer)
