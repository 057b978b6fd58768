"""JPEG 2000's two wavelet transforms (Annex F), with the subbands in the usual nested layout."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daic.runtime.jit import exact_inline, exact_kernel, exact_part

f32 = np.float32
Floats = NDArray[np.float32]

# Table F.4.
_ALPHA, _BETA = -1.586134342059924, -0.052980118572961
_GAMMA, _DELTA = 0.882911075530934, 0.443506852043971
_LOW, _HIGH = 0, 1
_K = 1.230174104914001


@dataclass(frozen=True)
class Band:
    """A subband. Level 1 is the finest."""

    level: int
    high_across: bool
    high_down: bool
    rows: slice
    columns: slice

    @property
    def gain(self) -> int:
        """In bits (Table E.1): 0 for LL, 1 for HL and LH, 2 for HH."""
        return self.high_across + self.high_down

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.stop - self.rows.start, self.columns.stop - self.columns.start

    @property
    def norm(self) -> float:
        """The size of the error in the image that an error of 1 in a coefficient makes."""
        return _norm(self.level, self.high_across) * _norm(self.level, self.high_down)


@cache
def bands(shape: tuple[int, int], levels: int) -> tuple[Band, ...]:
    """In codestream order: LL, then HL, LH and HH from the coarsest level to the finest."""
    rows, columns = shape
    found: list[Band] = []
    for level in range(1, levels + 1):
        top, left = slice(0, (rows + 1) // 2), slice(0, (columns + 1) // 2)
        bottom, right = slice(top.stop, rows), slice(left.stop, columns)
        found[:0] = [
            Band(level, True, False, top, right),
            Band(level, False, True, bottom, left),
            Band(level, True, True, bottom, right),
        ]
        rows, columns = top.stop, left.stop
    return (Band(levels, False, False, slice(0, rows), slice(0, columns)), *found)


def bounds(subbands: Sequence[Band]) -> NDArray[np.int64]:
    """Top, bottom, left and right of each band, for a kernel."""
    return np.array(
        [(b.rows.start, b.rows.stop, b.columns.start, b.columns.stop) for b in subbands]
    )


@cache
def basis(level: int, high: bool) -> Floats:
    """What one 9/7 coefficient adds along a line of the image, centred."""
    length = 16 << level
    line = np.zeros((1, length), f32)
    line[0, 24 if high else 8] = 1
    values = synthesise(line, level).ravel()
    centre, reach = (8 << level) + (high << (level - 1)), 4 * ((1 << level) - 1)
    return values[centre - reach : centre + reach + 1]


@cache
def _norm(level: int, high: bool) -> float:
    return float(np.linalg.norm(basis(level, high))) if level else 1.0


@exact_inline
def _add(target: Any, first: Any, second: Any, weight: f32) -> None:
    """One lifting step. A weight of ±1 stands for a step of the integer 5/3 inverse."""
    if weight == -1:
        for i in range(len(target)):
            target[i] -= np.floor((first[i] + second[i] + f32(2)) * f32(0.25))
    elif weight == 1:
        for i in range(len(target)):
            target[i] += np.floor((first[i] + second[i]) * f32(0.5))
    else:
        for i in range(len(target)):
            target[i] += weight * (first[i] + second[i])


@exact_part
def _lift(low: Floats, high: Floats, unit: Any, weights: Floats, first: Any) -> None:
    """Lifts onto each half in turn. Neighbours lie `unit` apart; the ends are mirrored."""
    for step in range(len(weights)):
        onto_low = (first + step) % 2 == _LOW
        target, source = (low, high) if onto_low else (high, low)
        lead, last = unit * onto_low, len(source) - unit
        for part in range(3):
            start = 0 if part == 0 else lead if part == 1 else last + lead
            stop = lead if part == 0 else last + lead if part == 1 else len(target)
            at = last if part == 2 else 0
            _add(target[start:stop], source[at:], source[at + unit * (part == 1) :], weights[step])


@exact_inline
def _copy(target: Floats, source: Floats, scale: f32) -> None:
    for i in range(len(target)):
        target[i] = source[i] * scale


@exact_kernel
def _analyse(image: Floats, levels: int, weights: Floats, work: Floats) -> None:
    rows, columns = image.shape
    one, first = np.int64(1), np.int64(_HIGH)
    for _ in range(levels):
        top, left = (rows + 1) // 2, (columns + 1) // 2
        for y in range(rows):
            at = (y // 2 + y % 2 * top) * columns
            source, low, high = image[y], work[at : at + left], work[at + left : at + columns]
            for x in range(len(high)):
                low[x], high[x] = source[2 * x], source[2 * x + 1]
            if columns % 2:
                low[-1] = source[columns - 1]
            if columns > 1:
                _lift(low, high, one, weights, first)
        if rows > 1:
            _lift(
                work[: top * columns], work[top * columns : rows * columns], columns, weights, first
            )
        across = f32(_K if columns > 1 else 1)
        for y in range(rows):
            down = f32(1 if rows == 1 else 1 / _K if y < top else _K)
            _copy(image[y, :left], work[y * columns :], down / across)
            _copy(image[y, left:columns], work[y * columns + left :], down * across)
        rows, columns = top, left


@exact_kernel
def _synthesise(image: Floats, levels: int, weights: Floats, k: f32, work: Floats) -> None:
    one, first = np.int64(1), np.int64(_LOW)
    for level in range(levels - 1, -1, -1):
        rows, columns = -(-image.shape[0] >> level), -(-image.shape[1] >> level)
        top, left = (rows + 1) // 2, (columns + 1) // 2
        across = k if columns > 1 else f32(1)
        line = work[len(work) - columns :]
        low, high = line[:left], line[left:]
        for y in range(rows):
            down = f32(1) if rows == 1 else k if y < top else f32(1) / k
            _copy(low, image[y], down * across)
            _copy(high, image[y, left:], down / across)
            if columns > 1:
                _lift(low, high, one, weights, first)
            target = work[y * columns : (y + 1) * columns]
            for x in range(len(high)):
                target[2 * x], target[2 * x + 1] = low[x], high[x]
            if columns % 2:
                target[-1] = low[-1]
        if rows > 1:
            _lift(
                work[: top * columns], work[top * columns : rows * columns], columns, weights, first
            )
        for y in range(rows):
            _copy(image[y, :columns], work[(y // 2 + y % 2 * top) * columns :], f32(1))


_FORWARD = np.array([_ALPHA, _BETA, _GAMMA, _DELTA], f32)
_INVERSE = -_FORWARD[::-1]
_INVERSE_INTEGER = np.array([-1, 1], f32)


def _work(image: Floats) -> Floats:
    """Room for a copy and one more row."""
    return np.empty(image.size + image.shape[1], f32)


def analyse(image: Floats, levels: int) -> Floats:
    """The 9/7 transform, in place."""
    _analyse(image, levels, _FORWARD, _work(image))
    return image


def synthesise(coefficients: Floats, levels: int) -> Floats:
    """The inverse 9/7 transform, in place."""
    _synthesise(coefficients, levels, _INVERSE, f32(_K), _work(coefficients))
    return coefficients


def synthesise_integer(coefficients: Floats, levels: int) -> Floats:
    """The inverse 5/3 transform, in place. Exact for whole numbers below 2²²."""
    _synthesise(coefficients, levels, _INVERSE_INTEGER, f32(1), _work(coefficients))
    return coefficients
