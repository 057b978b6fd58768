"""The directional adaptive wavelet of Peliteiro 2016 (Algorithms 1 and 2), as reversible 5/3.

Each 32 × 32 block of each slice lifts along one of nine vectors, chosen by its equation 3.13. The
vectors are in a figure that its text does not spell out, so these follow its description: steps
of about 22.5° in the plane, and of 45° out of it.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from daic.packs.lifting import Volume

_BLOCK, _LAMBDA = 32, 0.5
_SIDEWAYS = ((1, 0, 0), (1, 0, 1), (1, 0, -1), (1, 1, 0), (1, -1, 0))
#: Along the axis that is lifted, and then along the two others in their order.
_IN_PLANE = (*_SIDEWAYS, (3, 0, 1), (3, 0, -1), (1, 0, 2), (1, 0, -2))
_ACROSS = (*_SIDEWAYS, (1, 1, 1), (1, 1, -1), (1, -1, 1), (1, -1, -1))
_REACH = 3

Choices = NDArray[np.intp]
#: The part of the volume that a step works on, its axis, and each block's vector.
Steps = list[tuple[tuple[slice, ...], int, Choices]]


def forward(
    volume: Volume, levels: tuple[int, ...], *, adaptive: bool = True
) -> tuple[Volume, Steps]:
    """`levels` is across the slices, down and along the rows. Subbands are in the nested layout."""
    bands, steps = volume.copy(), Steps()
    for region, axis in _schedule(volume.shape, levels):
        line = np.moveaxis(bands[region], axis, 0)
        errors = [line[1::2] - (each >> 1) for each in _sums(line, axis, 1, adaptive=adaptive)]
        choices = np.argmin(
            [_cost(each, axis) + _LAMBDA * (4 if n else 1) for n, each in enumerate(errors)], axis=0
        )
        line[1::2] = np.choose(_spread(choices, line[1::2].shape, axis), errors)
        line[0::2] += (_chosen(line, axis, 0, choices) + 2) >> 2
        line[:] = np.concatenate([line[0::2], line[1::2]])
        steps.append((region, axis, choices))
    return bands, steps


def inverse(bands: Volume, steps: Steps) -> Volume:
    volume = bands.copy()
    for region, axis, choices in reversed(steps):
        line = np.moveaxis(volume[region], axis, 0)
        line[0::2], line[1::2] = np.split(line.copy(), [(len(line) + 1) // 2])
        line[0::2] -= (_chosen(line, axis, 0, choices) + 2) >> 2
        line[1::2] += _chosen(line, axis, 1, choices) >> 1
    return volume


def _schedule(
    shape: tuple[int, ...], levels: tuple[int, ...]
) -> Iterator[tuple[tuple[slice, ...], int]]:
    sizes = list(shape)
    for level in range(max(levels)):
        axes = [axis for axis in range(3) if level < levels[axis] and sizes[axis] > 1]
        yield from ((tuple(map(slice, sizes)), axis) for axis in axes)
        sizes = [(size + 1) // 2 if axis in axes else size for axis, size in enumerate(sizes)]


def _sums(line: Volume, axis: int, parity: int, *, adaptive: bool = True) -> Iterator[Volume]:
    """For each vector, the two neighbours of each sample of one parity. Mirroring keeps parity."""
    padded = np.pad(line, _REACH, mode="reflect")

    def shifted(vector: tuple[int, ...], sign: int) -> Volume:
        starts = [_REACH + sign * each for each in vector]
        return padded[tuple(slice(s, s + n) for s, n in zip(starts, line.shape, strict=True))][
            parity::2
        ]

    for vector in (_IN_PLANE if axis else _ACROSS)[: None if adaptive else 1]:
        yield shifted(vector, 1) + shifted(vector, -1)


def _chosen(line: Volume, axis: int, parity: int, choices: Choices) -> Volume:
    sums = list(_sums(line, axis, parity, adaptive=bool(choices.any())))
    return np.choose(_spread(choices, sums[0].shape, axis), sums)


def _block(axis: int) -> tuple[int, int, int]:
    """In samples of one parity, with the lifted axis first."""
    return (_BLOCK // 2, 1, _BLOCK) if axis else (1, _BLOCK, _BLOCK)


def _cost(errors: Volume, axis: int) -> NDArray[np.int64]:
    total = np.abs(errors).astype(np.int64)
    for along, side in enumerate(_block(axis)):
        total = np.add.reduceat(total, np.arange(0, total.shape[along], side), along)
    return total


def _spread(choices: Choices, shape: tuple[int, ...], axis: int) -> Choices:
    blocks = zip(shape, _block(axis), choices.shape, strict=True)
    return choices[
        np.ix_(*(np.minimum(np.arange(n) // side, most - 1) for n, side, most in blocks))
    ]
