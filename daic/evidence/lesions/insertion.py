"""Faint lesions, and adding them to an image as a scanner would show them."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from daic.backends import Frame
from daic.search.views import Values

Sites = NDArray[np.int64]
Grid = NDArray[np.float64]

#: The observer's ring runs from 1 to this many pixels outside the disc.
RING = 4
#: The scanner's blur, in pixels. A sharp edge has energy where there is no noise, which a Hotelling
#: observer finds and which no real lesion has.
BLUR = 0.9
_FINER = 5
#: For an image that does not give its own, in mm.
USUAL_SPACING = 0.5
_MOST_CANDIDATES = 6000


@dataclass(frozen=True)
class Size:
    """A diameter in mm, blurred. Or a sharp disc: a radius in pixels, and its own contrast."""

    value: float
    sharp_contrast: float | None = None

    def __str__(self) -> str:
        return f"{self.value:g} {'px' if self.sharp_contrast else 'mm'}"

    def on(self, frame: Frame) -> "Lesion":
        if self.sharp_contrast:
            return Lesion(self.value, sharp=True)
        return Lesion(self.value / 2 / pixel_mm(frame))


SIZES = (Size(3), Size(5), Size(8))
#: Each is close to the limit of what can be seen in head CT noise.
SHARP_DISCS = (Size(2, 10.0), Size(4, 4.0), Size(7, 3.0))


@dataclass(frozen=True)
class Lesion:
    #: In pixels.
    radius: float
    sharp: bool = False

    @property
    def reach(self) -> int:
        """From the centre of a patch to its edge."""
        return math.ceil(self.radius) + RING

    @property
    def distance(self) -> Grid:
        """Of each pixel of a patch from its centre."""
        offsets = np.arange(-self.reach, self.reach + 1, dtype=np.float64)
        return np.hypot(offsets[:, None], offsets)

    @cached_property
    def profile(self) -> Grid:
        """What a contrast of 1 adds to a patch."""
        if self.sharp:
            return (self.distance <= self.radius).astype(np.float64)
        side = 2 * self.reach + 1
        offsets = (np.arange(side * _FINER) - side * _FINER // 2) / _FINER
        disc = (np.hypot(offsets[:, None], offsets) <= self.radius).astype(np.float64)
        blurred: Grid = ndimage.gaussian_filter(disc, BLUR * _FINER)
        return blurred[_FINER // 2 :: _FINER, _FINER // 2 :: _FINER]


def pixel_mm(frame: Frame) -> float:
    return math.sqrt(frame.spacing[0] * frame.spacing[1]) if frame.spacing else USUAL_SPACING


def choose_sites(uniform: NDArray[np.bool_], lesion: Lesion, rng: np.random.Generator) -> Sites:
    """Random centres, far enough apart that no lesion reaches another's patch."""
    free, apart, everywhere = uniform.copy(), 2 * lesion.reach + 2, np.flatnonzero(uniform)
    sites = []
    for at in rng.choice(
        everywhere, min(len(everywhere), _MOST_CANDIDATES), replace=False
    ).tolist():
        y, x = divmod(at, uniform.shape[1])
        if free[y, x]:
            sites.append((y, x))
            free[max(y - apart, 0) : y + apart, max(x - apart, 0) : x + apart] = False
    return np.array(sites, np.int64).reshape(-1, 2)


def insert(
    frame: Frame, profile: Grid, sites: Sites, contrasts: Grid, rng: np.random.Generator
) -> Frame:
    """A copy with a lesion at each site. `profile` is one for all the sites, or one for each.

    Random rounding keeps a contrast of under one value.
    """
    pixels, reach = frame.pixels.astype(np.int32), profile.shape[-1] // 2
    for (y, x), lesion in zip(sites, profile * contrasts[:, None, None], strict=True):
        added = np.floor(lesion / frame.slope + rng.random(lesion.shape))
        pixels[y - reach : y + reach + 1, x - reach : x + reach + 1] += added.astype(np.int32)
    return replace(frame, pixels=np.clip(pixels, *frame.limits).astype(frame.pixels.dtype))


def patches(values: Values, lesion: Lesion, sites: Sites) -> Values:
    side = 2 * lesion.reach + 1
    windows = np.lib.stride_tricks.sliding_window_view(values, (side, side))
    found: Values = windows[sites[:, 0] - lesion.reach, sites[:, 1] - lesion.reach]
    return found
