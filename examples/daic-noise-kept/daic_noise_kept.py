"""Wavelet coding smooths away grain, which readers notice. This measures how much is left."""

import numpy as np

from daic.backends import Grey, Metric, Scorer, View


class NoiseKept(Metric):
    summary = "The share of pixel-to-pixel variation that is left"
    higher_is_better = True
    ideal = 1.0

    def prepare(self, reference: View) -> Scorer:
        pairs = reference.visible[:, 1:] & reference.visible[:, :-1]

        def grain(pixels: Grey) -> float:
            return float(np.abs(np.diff(pixels.astype(np.int16)))[pairs].sum())

        before = grain(reference.pixels)
        return lambda test: min(grain(test) / before, 1.0) if before else 1.0
