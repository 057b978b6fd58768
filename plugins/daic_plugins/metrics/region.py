"""The part of a view that the compiled metrics visit: the visible pixels and their neighbours."""

import numpy as np
from numpy.typing import NDArray

from daic.backends import Grey, View
from daic.runtime.jit import inline, kernel

Floats = NDArray[np.float32]
Spans = NDArray[np.int64]
Mask = NDArray[np.bool_]


class Region:
    """The bounding box of the visible pixels, and where they start and stop in each row of it."""

    def __init__(self, reference: View) -> None:
        rows = np.flatnonzero(reference.visible.any(axis=1))
        columns = np.flatnonzero(reference.visible.any(axis=0))
        if not rows.size:
            rows = columns = np.zeros(1, np.int64)
        self._shape = reference.pixels.shape
        self._box = slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)
        self.visible: Mask = reference.visible[self._box].copy()
        self.spans = _spans(self.visible)

    def crop(self, pixels: Grey, margin: int) -> Grey:
        """The box and a margin round it, mirrored where that leaves the image."""
        if pixels.shape != self._shape:  # The kernels do not check their bounds.
            raise ValueError(f"expected a view of {self._shape}, not {pixels.shape}")
        wanted = [(side.start - margin, side.stop + margin) for side in self._box]
        inside = pixels[tuple(slice(max(start, 0), stop) for start, stop in wanted)]
        missing = [
            (max(-start, 0), max(stop - size, 0))
            for (start, stop), size in zip(wanted, self._shape, strict=True)
        ]
        if any(map(any, missing)):
            inside = np.pad(inside, missing, mode="symmetric")
        return np.array(inside, np.uint8, order="C")

    def blank(self) -> Floats:
        return np.zeros(self.visible.shape, np.float32)

    def whole(self, losses: Floats) -> Floats:
        """A map of the box, put back in its place in the image."""
        image = np.zeros(self._shape, np.float32)
        image[self._box] = losses * self.visible
        return image


def _spans(visible: Mask) -> Spans:
    stops = visible.shape[1] - visible[:, ::-1].argmax(axis=1)
    starts = np.where(visible.any(axis=1), visible.argmax(axis=1), stops)
    return np.stack([starts, stops], axis=1)


@inline
def sobel(above: Grey, row: Grey, below: Grey, x: int) -> tuple[np.float32, np.float32]:
    """The 3×3 Sobel gradient at `row[x + 1]`."""
    two = np.float32(2)
    falling = np.float32(below[x + 2]) - np.float32(above[x])
    rising = np.float32(above[x + 2]) - np.float32(below[x])
    across = falling + rising + two * (np.float32(row[x + 2]) - np.float32(row[x]))
    down = falling - rising + two * (np.float32(below[x + 1]) - np.float32(above[x + 1]))
    return across, down


def gradients(padded: Grey) -> Floats:
    """The Sobel gradient (across, down, magnitude) of all but the outermost pixels."""
    result = np.empty((3, padded.shape[0] - 2, padded.shape[1] - 2), np.float32)
    _gradients(padded, result)
    return result


@kernel
def _gradients(padded: Grey, result: Floats) -> None:
    _, rows, columns = result.shape
    for y in range(rows):
        above, row, below = padded[y], padded[y + 1], padded[y + 2]
        across, down, magnitude = result[0, y], result[1, y], result[2, y]
        for x in range(columns):
            gx, gy = sobel(above, row, below, x)
            across[x], down[x], magnitude[x] = gx, gy, np.sqrt(gx * gx + gy * gy)
