"""Points and thin lines, as calcifications, fractures and pleural lines appear."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from daic.evidence.lesions.insertion import Grid, Lesion

#: Of a line, in pixels.
LENGTH = 10
#: Every shape fits this disc's patch, so that all of them can share one set of sites.
ROOM = Lesion(3)


@dataclass(frozen=True)
class Shape:
    name: str
    #: In degrees, anticlockwise from level. A point has none.
    angles: tuple[float, ...] = ()

    @property
    def length(self) -> int:
        return LENGTH if self.angles else 1

    def __str__(self) -> str:
        return f"{self.length} px"

    def profile(self, blur: float, turn: int = 0) -> Grid:
        """What a contrast of 1 adds to a patch. Each `turn` takes the next angle."""
        x = np.arange(-ROOM.reach, ROOM.reach + 1, dtype=np.float64)
        y = -x[:, None]
        if not self.angles:
            return np.array(np.exp(-(x**2 + y**2) / (2 * blur**2)))
        angle = math.radians(self.angles[turn % len(self.angles)])
        along = x * math.cos(angle) + y * math.sin(angle)
        across = y * math.cos(angle) - x * math.sin(angle)
        ends = ndtr((LENGTH / 2 - np.abs(along)) / blur)
        return np.array(ends * np.exp(-(across**2) / (2 * blur**2)))


#: A wavelet codec treats level, upright and diagonal detail differently, so each has its own row.
SHAPES = (
    Shape("point"),
    Shape("level line", (0,)),
    Shape("upright line", (90,)),
    Shape("rising diagonal", (45,)),
    Shape("falling diagonal", (135,)),
    Shape("oblique line", (22.5, 67.5, 112.5, 157.5)),
)
