"""Model observers: each turns a patch into a score that is higher where a bright lesion is."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import eval_laguerre

from daic.evidence.lesions.insertion import RING, Grid
from daic.evidence.lesions.shapes import Shape

Scores = NDArray[np.float64]

_CHANNELS = 6
_FOLDS = 5
#: The channels for a line or point are its own shape, with this many times its blur.
_WIDTHS = (1, 2, 4)


def templates(distance: Grid, radius: float) -> Grid:
    """On the last axis: disc minus ring, and then the Hotelling observer's channels."""
    disc, ring = distance <= radius, (distance >= radius + 1) & (distance <= radius + RING)
    spread = 2 * np.pi * (distance / (1.6 * radius + 1.5)) ** 2
    channels = [np.exp(-spread / 2) * eval_laguerre(order, spread) for order in range(_CHANNELS)]
    # Tissue differs in its mean from site to site, and a reader discounts that.
    centred = ((each - each.mean()) / each.size for each in channels)
    return np.stack([disc / disc.sum() - ring / ring.sum(), *centred], axis=-1)


def matched_templates(shape: Shape, blur: float, turn: int) -> Grid:
    """As `templates`, for a line or point. The first is a matched filter less its local mean."""
    profiles = (shape.profile(blur * width, turn) for width in _WIDTHS)
    centred = [each - each.mean() for each in profiles]
    # A lesion then adds 1 to the first score, whatever its angle and its slice's blur.
    return np.array(np.stack([centred[0], *centred], axis=-1) / np.square(centred[0]).sum())


def channelised_hotelling(absent: Scores, present: Scores) -> Scores:
    """Takes each site's channels. No site is scored by a template trained on it."""
    scores = np.empty((2, len(present)))
    folds = np.arange(len(present)) % _FOLDS
    for fold in range(_FOLDS):
        test, train = folds == fold, folds != fold
        signal = present[train].mean(axis=0) - absent[train].mean(axis=0)
        covariance = (np.cov(present[train].T) + np.cov(absent[train].T)) / 2
        template = np.linalg.lstsq(covariance, signal, rcond=1e-10)[0]
        # One scale and origin for every fold, so that their scores can be pooled.
        template /= np.sqrt(max(template @ covariance @ template, 1e-30))
        origin = absent[train].mean(axis=0) @ template
        scores[:, test] = absent[test] @ template - origin, present[test] @ template - origin
    return scores


def d_prime(absent: Scores, present: Scores, weights: Scores) -> Scores:
    """The difference of the mean scores over their pooled deviation.

    Each row of `weights` sums to 1 over the sites, and gives one result.
    """
    means = weights @ absent, weights @ present
    variance = (weights @ (absent**2 + present**2) - means[0] ** 2 - means[1] ** 2) / 2
    found: Scores = (means[1] - means[0]) / np.sqrt(np.maximum(variance, 1e-24))
    return found


def area_under_roc(absent: Scores, present: Scores, weights: Scores) -> Scores:
    """The Mann-Whitney estimate, with `weights` as in `d_prime`."""
    order = absent.argsort()
    below = np.pad(weights[:, order].cumsum(axis=1), [(0, 0), (1, 0)])
    beaten = below[:, absent[order].searchsorted(present, "left")]
    beaten += below[:, absent[order].searchsorted(present, "right")]
    found: Scores = (weights * beaten).sum(axis=1) / 2
    return found
