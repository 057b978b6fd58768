"""Which cells of an image show the body, and in which of those its noise can be measured."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from daic.search.noise.rule import Kind
from daic.search.noise.scales import CELL, cell_moments
from daic.search.views import Values

Mask = NDArray[np.bool_]

#: Scanners clip CT here, and put their padding below.
LOWEST_HU = -1024
_FLESH_HU, _LUNG_HU, _AIR_HU = -500, -900, -1000
#: In MR, as shares of the bright tissue's signal. Lung and bone are faint.
_FLESH_SIGNAL, _FAINT_SIGNAL = 0.15, 0.04
#: The magnitude of noise alone is a few times its deviation. A mean this many times is signal.
_SURELY_SIGNAL = 8
#: A radiograph's tone curve flattens towards an end at which it is clipped, and its noise fades
#: with its contrast. This share of the range beside such an end counts as outside.
_FADING = 0.05
_CLIPPED_IMAGE, _CLIPPED_CELL = 0.01, 0.1
#: Metal or fat saturates at most this share of a slice.
_MOST_SATURATED = 0.05
_BLOCK = np.ones((3, 3), np.bool_)


@dataclass(frozen=True, eq=False)
class Body:
    cells: Mask
    #: Less those that are partly air, padding or clipped, whose noise is not the tissue's.
    measurable: Mask
    #: Cells anywhere in the image that are padded or clipped.
    clipped: Mask


def find_body(values: Values, noise: Values, kind: Kind, *, hounsfield: bool) -> Body:
    """`noise` is each cell's. Where the values cannot tell, everything is body."""
    low, high = values.min(), values.max()
    floor = max(low, LOWEST_HU) if hounsfield else low
    at_floor, at_top = (_means(each) for each in (values <= floor, values == high))
    if kind != "radiograph":  # Elsewhere on the scale, a flat region was drawn and not clipped.
        at_floor *= low <= (_AIR_HU if hounsfield else 1)
        at_top *= at_top.mean() < _MOST_SATURATED
    clipped = at_floor + at_top > _CLIPPED_CELL
    means = _means(values)
    if kind == "ct" and hounsfield:
        solid, faint = means > _FLESH_HU, means > _LUNG_HU
    elif kind == "mr" and low >= 0:
        bright = np.percentile(means, 95)
        solid = means > _FLESH_SIGNAL * bright
        faint = means > np.minimum(_FAINT_SIGNAL * bright, _SURELY_SIGNAL * noise + 1)
    else:
        fading = _FADING * (high - low)
        dark = (means < low + fading) & (at_floor.mean() > _CLIPPED_IMAGE)
        light = (means > high - fading) & (at_top.mean() > _CLIPPED_IMAGE)
        solid = faint = ~dark & ~light
    # Blankets and cables are faint too, but thin. A lung that the field of view cuts is thick.
    thick = ndimage.binary_dilation(ndimage.binary_erosion(faint, _BLOCK, border_value=1), _BLOCK)
    cells = ndimage.binary_fill_holes(solid | thick)
    inner = ndimage.binary_erosion(cells, _BLOCK, border_value=1)
    return Body(cells, (solid | inner) & ~clipped, clipped)


def _means(values: Values | Mask) -> Values:
    means: Values = cell_moments(values.astype(np.float32, copy=False), CELL)[0]
    return means
