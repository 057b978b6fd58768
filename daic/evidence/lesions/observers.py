"""Model observers: each turns a patch into a score that is higher where a bright disc is."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import eval_laguerre
from scipy.stats import rankdata

from daic.evidence.lesions.insertion import Lesion
from daic.search.views import Values

Scores = NDArray[np.float64]

_CHANNELS = 6
_FOLDS = 5


def disc_minus_ring(patches: Values, lesion: Lesion) -> Scores:
    ring = (lesion.distance >= lesion.radius + 1) & (lesion.distance <= lesion.reach)
    template = lesion.disc / lesion.disc.sum() - ring / ring.sum()
    return np.tensordot(patches, template, 2)


def channelised_hotelling(present: Values, absent: Values, lesion: Lesion) -> tuple[Scores, Scores]:
    """Scores from Laguerre-Gauss channels. No site is scored by a template trained on it."""
    with_lesion, without = (np.tensordot(p, _channels(lesion), 2) for p in (present, absent))
    scores = np.empty((2, len(present)))
    folds = np.arange(len(present)) % _FOLDS
    for fold in range(_FOLDS):
        test, train = folds == fold, folds != fold
        signal = with_lesion[train].mean(axis=0) - without[train].mean(axis=0)
        covariance = (np.cov(with_lesion[train].T) + np.cov(without[train].T)) / 2
        template = np.linalg.lstsq(covariance, signal, rcond=1e-10)[0]
        # One scale and origin for every fold, so that their scores can be pooled.
        template /= np.sqrt(max(template @ covariance @ template, 1e-30))
        origin = without[train].mean(axis=0) @ template
        scores[:, test] = with_lesion[test] @ template - origin, without[test] @ template - origin
    return scores[0], scores[1]


def _channels(lesion: Lesion) -> NDArray[np.float64]:
    spread = 2 * np.pi * (lesion.distance / (1.6 * lesion.radius + 1.5)) ** 2
    channels = np.stack(
        [np.exp(-spread / 2) * eval_laguerre(order, spread) for order in range(_CHANNELS)], axis=-1
    )
    # Tissue differs in its mean from site to site, and a reader discounts that.
    centred: NDArray[np.float64] = channels - channels.mean(axis=(0, 1))
    return centred


def d_prime(present: Scores, absent: Scores) -> float:
    """The difference of the mean scores over their pooled deviation."""
    spread = np.sqrt((present.var(ddof=1) + absent.var(ddof=1)) / 2)
    return float((present.mean() - absent.mean()) / max(spread, 1e-12))


def area_under_roc(present: Scores, absent: Scores) -> float:
    """The Mann-Whitney estimate."""
    count = len(present)
    ranks = rankdata(np.concatenate([present, absent]))[:count]
    return float((ranks.sum() - count * (count + 1) / 2) / (count * len(absent)))
