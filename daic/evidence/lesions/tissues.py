"""Finds the uniform stretches of each kind of tissue in a slice, and its lungs."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from daic.backends import Frame
from daic.evidence.lesions.insertion import Lesion
from daic.pipeline.scope import trunk
from daic.search.noise.field import measure
from daic.search.noise.rule import Kind
from daic.search.noise.scales import spread

Mask = NDArray[np.bool_]

#: Soft tissue is brain, muscle and unenhanced organs.
_BY_HU = {
    "lung": (-950, -600),
    "fat": (-150, -40),
    "soft tissue": (15, 80),
    "dense tissue": (80, 300),
}
#: In MR, as shares of the bright tissue's signal. Below these lie air, lung and cortical bone,
#: whose magnitude is mostly noise, so that adding a lesion to it would mean nothing.
_BY_SIGNAL = {"low signal": (0.15, 0.65), "high signal": (0.4, 2)}
#: Without a scale, tissues are told apart by these percentiles of the body's values.
_BY_RANK = {"low values": (3, 40), "middle values": (30, 70), "high values": (60, 99)}
_SMOOTHING = 2.5
#: In pixels. A thinner layer may be only the border between two other tissues.
_THICK = 7
#: A patch is uniform if, smoothed, it varies by less than this many times the noise. Lung seldom
#: does, so up to a limit a tissue's most even third will do.
_EVEN, _EVEN_ENOUGH, _THIRD = 1.2, 6.0, 33


class Tissues:
    def __init__(self, frame: Frame, kind: Kind) -> None:
        values = frame.rescale()
        field = measure(values, kind, hounsfield=frame.hounsfield, least=abs(frame.slope) / 100)
        #: At each pixel, as the deviation of white noise.
        self.noise = spread(field.levels, values.shape)
        self._body = spread(field.body, values.shape) & (self.noise > abs(frame.slope) / 2)
        self._smooth = ndimage.gaussian_filter(values, _SMOOTHING)
        self.ranges: dict[str, tuple[float, ...]] = dict(_BY_HU)
        if not frame.hounsfield and self._body.any():
            found = self._smooth[self._body][::7]
            self.ranges = {name: tuple(np.percentile(found, at)) for name, at in _BY_RANK.items()}
            if kind == "mr":
                bright = float(np.percentile(found, 95))
                self.ranges = {
                    name: (a * bright, b * bright) for name, (a, b) in _BY_SIGNAL.items()
                }
        if frame.hounsfield and not trunk.has_lungs(values, frame.spacing):
            del self.ranges["lung"]  # It would be a pillow.

    def present(self) -> list[str]:
        """The tissues that the slice shows, whether or not they are uniform enough for a site."""
        low = ndimage.minimum_filter(self._smooth, _THICK)[self._body]
        high = ndimage.maximum_filter(self._smooth, _THICK)[self._body]
        return [
            name
            for name, (least, most) in self.ranges.items()
            if ((low > least) & (high < most)).any()
        ]

    def uniform(self, lesion: Lesion) -> NDArray[np.int8]:
        """Where a whole patch is uniform, its tissue's place in `ranges`; elsewhere −1."""
        side = 2 * lesion.reach + 1
        low = ndimage.minimum_filter(self._smooth, side, mode="constant", cval=-np.inf)
        high = ndimage.maximum_filter(self._smooth, side)
        variation, found = (high - low) / self.noise, np.full(low.shape, -1, np.int8)
        for index, (least, most) in enumerate(self.ranges.values()):
            inside = (low > least) & (high < most) & self._body & (variation < _EVEN_ENOUGH)
            if inside.any():
                limit = max(_EVEN, np.percentile(variation[inside], _THIRD))
                found[inside & (variation <= limit)] = index
        return found


def lungs(frame: Frame) -> Mask | None:
    """What is under −500 HU inside the largest piece of flesh."""
    values = frame.rescale()
    if not frame.hounsfield or not trunk.has_lungs(values, frame.spacing):
        return None
    flesh = ndimage.uniform_filter(values, 3) > -500
    pieces, _ = ndimage.label(flesh)
    largest = pieces == np.bincount(pieces[flesh]).argmax()
    found: Mask = ndimage.binary_fill_holes(largest) & ~flesh
    return found
