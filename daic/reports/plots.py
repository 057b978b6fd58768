"""Plots and pictures for a page."""

import io
from collections.abc import Callable
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from numpy.typing import NDArray

from daic.backends import Grey
from daic.evidence.pictures import png
from daic.reports.page import data_uri

#: Okabe and Ito's, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
#: A difference is shown about mid-grey, this many times as strong as it is.
GAIN = 4

_STYLE: dict[Any, Any] = {
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "font.size": 9,
    "legend.frameon": False,
    "text.parse_math": False,  # A user's name for a window stays text.
}
_LONGEST_SIDE = 1100


def plot_png(draw: Callable[[Figure], object], width: float, height: float) -> bytes:
    """Sizes are in inches."""
    with matplotlib.rc_context(_STYLE):
        figure = Figure((width, height), dpi=130, layout="constrained")
        draw(figure)
        data = io.BytesIO()
        figure.savefig(data, format="png", metadata={"Software": None})
    return data.getvalue()


def plot(draw: Callable[[Figure], object], width: float = 9, height: float = 3.2) -> str:
    return data_uri(plot_png(draw, width, height))


def picture(pixels: Grey) -> str:
    step = -(-max(pixels.shape) // _LONGEST_SIDE)
    return data_uri(png(pixels[::step, ::step]))


def difference(original: Grey, other: Grey) -> Grey:
    amplified = 128 + GAIN * (other.astype(np.int32) - original)
    return np.array(np.clip(amplified, 0, 255), np.uint8)


def triptych(original: Grey, other: Grey) -> dict[str, str]:
    """By caption."""
    return {
        "Original": picture(original),
        "Compressed": picture(other),
        f"Difference × {GAIN}": picture(difference(original, other)),
    }


def heat_map(losses: NDArray[np.floating]) -> tuple[str, float]:
    """The picture, and the loss that is shown brightest."""
    top = float(np.percentile(losses[losses > 0], 99.5)) if (losses > 0).any() else 0.0
    colours = matplotlib.colormaps["magma"](losses / (top or 1), bytes=True)
    step = -(-max(losses.shape) // _LONGEST_SIDE)
    return data_uri(png(np.asarray(colours)[::step, ::step, :3])), top
