"""Whether readers agree, and whether they rate compressed images below their originals."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from sklearn.metrics import cohen_kappa_score

from daic.evidence.evaluation.statistics import Share, mcnemar, permutation, spearman
from daic.evidence.training.ratings import Ratings, verdict_of

Pairs = Sequence[tuple[float, float]]


@dataclass(frozen=True)
class Agreement:
    #: The same name twice is one reader, at the first showing and at the second.
    readers: tuple[str, str]
    spearman: float | None
    #: Cohen's, with quadratic weights, on scores rounded to the scale.
    kappa: float | None
    same_verdict: Share


@dataclass(frozen=True)
class Comparison:
    """One codec at one level. A pair is an image and its original, averaged over readers."""

    codec: str
    quality: str
    pairs: int
    #: Means, with 5 as best.
    score: float
    original_score: float
    #: Pairs in which just one of the two was rated does_not_compromise.
    only_original_passes: int
    only_compressed_passes: int
    mcnemar_p: float
    #: One-sided: that the compressed images score lower.
    permutation_p: float | None
    #: The median, if the table gives ratios.
    ratio: float | None = None

    @property
    def name(self) -> str:
        return f"{self.ratio:.1f}:1" if self.ratio else f"quality {self.quality}"


def agreements(ratings: Ratings) -> list[Agreement]:
    images = (*ratings.compressed, *ratings.originals)
    first, second = ([image.by_reader(showing) for image in images] for showing in (1, 2))
    names = sorted({name for scores in first for name in scores})
    found = {
        (a, b): [(s[a], s[b]) for s in first if a in s and b in s]
        for a, b in combinations(names, 2)
    }
    for name in names:
        both = zip(first, second, strict=True)
        found[name, name] = [(a[name], b[name]) for a, b in both if name in a and name in b]
    return [_agreement(readers, pairs) for readers, pairs in found.items() if pairs]


def _agreement(readers: tuple[str, str], pairs: Pairs) -> Agreement:
    scores = np.array(pairs).T
    rounded = np.ceil(scores - 0.5).astype(int)
    kappa = None
    if np.ptp(rounded):
        kappa = float(cohen_kappa_score(*rounded, labels=range(1, 6), weights="quadratic"))
    same = np.array([verdict_of(a) == verdict_of(b) for a, b in pairs])
    return Agreement(readers, spearman(*scores), kappa, Share.among(same))


def comparisons(ratings: Ratings) -> list[Comparison]:
    originals = {image.path: image.score for image in ratings.originals}
    levels = defaultdict(list)
    ratios: dict[tuple[str, str], list[float]] = defaultdict(list)
    for image in ratings.compressed:
        if image.score is not None and (original := originals.get(image.reference)) is not None:
            levels[image.codec, image.quality].append((original, image.score))
            ratios[image.codec, image.quality] += filter(None, [image.ratio])
    order = sorted(levels, key=lambda level: (level[0], _number(level[1]), level[1]))
    medians = {level: float(np.median(each)) for level, each in ratios.items() if each}
    return [replace(_comparison(*e, levels[e]), ratio=medians.get(e)) for e in order]


def _number(text: str) -> float:
    match = re.search(r"\d+([.,]\d+)?", text)
    return float(match[0].replace(",", ".")) if match else 0


def _comparison(codec: str, quality: str, pairs: Pairs) -> Comparison:
    originals, compressed = np.array(pairs).T
    passes = [[verdict_of(score) == "does_not_compromise" for score in pair] for pair in pairs]
    lost, gained = passes.count([True, False]), passes.count([False, True])
    return Comparison(
        codec,
        quality,
        len(pairs),
        float(compressed.mean()),
        float(originals.mean()),
        lost,
        gained,
        mcnemar(lost, gained),
        permutation(originals - compressed),
    )
