"""Whether a slice shows what readers will be asked about."""

import numpy as np
from scipy import ndimage

from daic.backends import Frame, View
from daic.model.network import Window
from daic.search.judging import MIN_VISIBLE
from daic.search.views import apply_window

#: A slice must show this share of its pixels in a window.
_LEAST_VISIBLE = 0.03
#: Noise over this share of the window's width hides what the window is for.
_MOST_NOISE = 0.15
_BRAIN_HU, _BONE_HU, _FLESH_HU = (0, 60), 200, -500
#: Brain must fill this share of the head, and bone lie along this share of its rim.
_LEAST_BRAIN, _LEAST_RIM = 0.4, 0.6
_SMOOTHING = 1.5


def shows(frame: Frame, window: Window) -> bool:
    values = frame.rescale()
    visible = View.of(apply_window(values, window)).visible
    if visible.sum() < max(MIN_VISIBLE, _LEAST_VISIBLE * values.size):
        return False
    smooth = ndimage.gaussian_filter(values, 2 * _SMOOTHING)
    inside = np.abs(smooth - window.center) < window.width / 2
    grain = np.abs(values - ndimage.gaussian_filter(values, _SMOOTHING))[inside]
    return bool(inside.any() and 1.48 * np.median(grain) < _MOST_NOISE * window.width)


def has_brain(frame: Frame) -> bool:
    """One large piece of soft tissue inside bone. The muscles of the face and neck are not."""
    smooth = ndimage.gaussian_filter(frame.rescale(), _SMOOTHING)
    soft = ndimage.binary_opening((smooth > _BRAIN_HU[0]) & (smooth < _BRAIN_HU[1]), iterations=3)
    pieces, count = ndimage.label(soft)
    if not count:
        return False
    brain = ndimage.binary_fill_holes(pieces == np.bincount(pieces[soft]).argmax())
    rim = brain & ~ndimage.binary_erosion(brain)
    walled = ndimage.maximum_filter(smooth, 21)[rim] > _BONE_HU
    return bool(
        brain.sum() > _LEAST_BRAIN * (smooth > _FLESH_HU).sum() and walled.mean() > _LEAST_RIM
    )
