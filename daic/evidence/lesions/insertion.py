"""Finds uniform brain tissue and adds faint discs to it."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from daic.backends import Frame
from daic.search.views import Values

Sites = NDArray[np.int64]

#: The observer's ring runs from 1 to this many pixels outside the disc.
RING = 4
_BRAIN_HU = (15.0, 55.0)
#: The most that the smoothed image may vary across a site, in HU.
_UNIFORM_HU = 12.0


@dataclass(frozen=True)
class Lesion:
    radius: int
    contrast: float

    @property
    def reach(self) -> int:
        """From the centre of a patch to its edge."""
        return self.radius + RING

    @property
    def distance(self) -> NDArray[np.float64]:
        """Of each pixel of a patch from its centre."""
        offsets = np.arange(-self.reach, self.reach + 1, dtype=np.float64)
        return np.hypot(offsets[:, None], offsets)

    @property
    def disc(self) -> NDArray[np.bool_]:
        return self.distance <= self.radius


#: Each is close to the limit of what can be seen in head CT noise.
LESIONS = (Lesion(2, 10.0), Lesion(4, 4.0), Lesion(7, 3.0))


def uniform_tissue(values: Values, lesion: Lesion) -> NDArray[np.bool_]:
    """The centres at which a whole patch lies in featureless brain."""
    smooth = ndimage.gaussian_filter(values, 2.5)
    side = 2 * lesion.reach + 1
    low = ndimage.minimum_filter(smooth, side, mode="constant", cval=-np.inf)
    high = ndimage.maximum_filter(smooth, side)
    uniform: NDArray[np.bool_] = (low > _BRAIN_HU[0]) & (high < _BRAIN_HU[1])
    uniform &= high - low < _UNIFORM_HU
    return uniform


def choose_sites(uniform: NDArray[np.bool_], lesion: Lesion, rng: np.random.Generator) -> Sites:
    """Random centres, far enough apart that lesions cover little of the slice."""
    free, apart = uniform.copy(), 2 * lesion.reach + 6
    sites = []
    for y, x in rng.permutation(np.argwhere(uniform))[:4000].tolist():
        if free[y, x]:
            sites.append((y, x))
            free[max(y - apart, 0) : y + apart, max(x - apart, 0) : x + apart] = False
    return np.array(sites, np.int64).reshape(-1, 2)


def insert(frame: Frame, lesion: Lesion, sites: Sites, signs: NDArray[np.int64]) -> Frame:
    """A copy with a bright (+1) or dark (−1) disc at each site."""
    pixels, reach = frame.pixels.astype(np.int32), lesion.reach
    disc = lesion.disc * round(lesion.contrast / frame.slope)
    for (y, x), sign in zip(sites, signs, strict=True):
        pixels[y - reach : y + reach + 1, x - reach : x + reach + 1] += sign * disc
    return replace(frame, pixels=np.clip(pixels, *frame.limits).astype(frame.pixels.dtype))


def patches(values: Values, lesion: Lesion, sites: Sites) -> Values:
    side = 2 * lesion.reach + 1
    windows = np.lib.stride_tricks.sliding_window_view(values, (side, side))
    found: Values = windows[sites[:, 0] - lesion.reach, sites[:, 1] - lesion.reach]
    return found
