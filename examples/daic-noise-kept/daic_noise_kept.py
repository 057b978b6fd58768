"""Compression changes the amount of grain, which readers notice. This scores 1 for no change."""

import numpy as np

from daic.backends import Grey, Metric, Scorer, View


class NoiseKept(Metric):
    summary = "How closely the pixel-to-pixel variation matches the original's"
    higher_is_better = True
    ideal = 1.0

    def prepare(self, reference: View) -> Scorer:
        pairs = reference.visible[:, 1:] & reference.visible[:, :-1]

        def grain(pixels: Grey) -> float:
            return float(np.abs(np.diff(pixels.astype(np.int16)))[pairs].sum())

        before = grain(reference.pixels)
        return lambda test: 1 - abs(grain(test) / before - 1) if before else 1.0
