"""Quantises the 9/7 wavelet of a frame, and lets a standard encoder code the indices."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from daic.backends import Encoder, EncoderOptions, Frame, NoiseHint, Pixels
from daic.errors import ImageError
from daic.reasons import ReasonCode
from daic.runtime.jit import exact_kernel
from daic_plugins.codecs.wavelet import codestream, shaping
from daic_plugins.codecs.wavelet.local_steps import LocalSteps
from daic_plugins.codecs.wavelet.rate import entropy_bytes
from daic_plugins.codecs.wavelet.repair import nudge, repair
from daic_plugins.codecs.wavelet.tissue import WIDEST_EDGE, dead_zones, likely_step
from daic_plugins.codecs.wavelet.transform import (
    Floats,
    analyse,
    bands,
    bounds,
    synthesise,
    synthesise_integer,
)

f32 = np.float32

#: Codes signed samples reversibly, with this many levels and this block size.
EntropyCoder = Callable[[Pixels, int, int], bytes]

#: Neighbouring settings differ by 2.2% in step, and so by about 1% in size.
_RUNGS_PER_OCTAVE = 32
#: The coarsest step, as a share of the error limit. Up to here strays are few enough to repair.
_COARSEST = 2 / 3
#: The finest step, in stored values. Below this lossless coding is smaller.
_FINEST = 0.5
#: Indices stay below this, so that their inverse 5/3 transform is exact in float32.
_LARGEST_INDEX = 1 << 19
#: Values at an end of the range are coded this many steps inside it, to leave room for ringing.
_INSET = 6
#: Steps shaped to noise are too coarse in the finest bands to repair every stray with.
_NUDGES = 3
#: A rounding decoder may differ by one, so values stay this far inside the range.
_CLEARANCE = 0.55
#: A step can grow this many times for each of the hint's margins between a value and an end.
_RINGING = 2


@dataclass(frozen=True, eq=False)
class _Quantised:
    codes: list[tuple[int, int]]
    indices: Floats
    image: Floats


class WaveletEncoder(Encoder):
    """The setting is the quantiser's step in modality values: HU for CT."""

    holds_error = True

    def __init__(
        self, frame: Frame, options: EncoderOptions, coder: EntropyCoder, overhead: float
    ) -> None:
        """`overhead` is the coder's usual size, as a multiple of `entropy_bytes`."""
        self._frame, self._options, self._coder, self._overhead = frame, options, coder, overhead
        rows, columns = frame.pixels.shape
        # imagecodecs will not split a small image further than this.
        self._levels = min(options.levels, min(rows, columns).bit_length() - 4)
        if self._levels < 1:
            raise ImageError(ReasonCode.TOO_SMALL)
        self._bands = bands((rows, columns), self._levels)
        self._bounds = bounds(self._bands)
        self._offset = 0 if frame.signed else 1 << (frame.bits_stored - 1)  # G.1.2
        self._original = frame.pixels.astype(f32, order="C")
        self._original -= self._offset
        # Just under a half, since the decoder rounds.
        self._limit = math.floor(options.max_error / abs(frame.slope)) + 0.45
        low, high = (end - self._offset for end in frame.limits)
        self._low, self._high = f32(low + _CLEARANCE), f32(high - _CLEARANCE)
        if options.noise:
            # Dark tissue may lie near an end, so only the values that must move are moved.
            inset = f32(options.noise.margin / abs(frame.slope) + _CLEARANCE)
            coded, self._inwards = self._original.clip(self._low + inset, self._high - inset), None
        else:
            coded, self._inwards = self._original.copy(), self._away_from_ends()
        self._coefficients = analyse(coded, self._levels)
        parts = frame, self._coefficients, self._bands
        if options.noise:
            self._zones = shaping.shaped_zones(*parts, options.noise, options.max_error)
            guess: float | None = shaping.likely_step(options.noise)
        else:
            self._zones, guess = dead_zones(*parts, options), likely_step(frame)
        self._local = options.noise and self._local_steps(options.noise)
        self._least_step = float(np.abs(self._original).max()) * 4 / _LARGEST_INDEX
        self._tried: dict[float, _Quantised] = {}

        coarsest = options.max_error * _COARSEST
        octaves = max(math.log2(coarsest / (_FINEST * abs(frame.slope))), 0)
        rungs = range(math.ceil(octaves * _RUNGS_PER_OCTAVE), -1, -1)
        self.settings = [float(f"{coarsest * 2 ** (-r / _RUNGS_PER_OCTAVE):.4g}") for r in rungs]
        self.first_guess = guess or coarsest * 0.4

    def _local_steps(self, hint: NoiseHint) -> LocalSteps | None:
        if hint.room is None:
            return None
        scale = abs(self._frame.slope)
        gap = np.minimum(self._original - self._low, self._high - self._original)
        over = np.floor((hint.room.max_errors - self._options.max_error) / scale).clip(0)
        clearance = gap * f32(_RINGING * scale / hint.margin)
        sharpness = shaping.sharpness(self._coefficients, self._bands, hint)
        return LocalSteps(hint.room, hint.cell, self._bands, clearance, over, sharpness)

    def _away_from_ends(self) -> Floats | None:
        """The coefficients of a push that is 1 at each end of the range, and fades inside it."""
        values, reach = self._original, f32(self._limit)
        if self._low + reach <= values.min() and values.max() <= self._high - reach:
            return None
        up, down = (np.maximum(reach - gap, 0) for gap in (values - self._low, self._high - values))
        return analyse((up - down) / reach, self._levels)

    def overshoots(self, setting: float) -> bool:
        image = self._quantised(setting).image
        return bool(image.min() < self._low or image.max() > self._high)

    def likely_size(self, setting: float) -> float:
        return self._overhead * entropy_bytes(self._quantised(setting).indices, self._bounds) + 200

    def preview(self, setting: float) -> Pixels:
        pixels = np.empty(self._original.size, np.int32)
        image, (low, high) = self._quantised(setting).image, self._frame.limits
        _round(image.ravel(), f32(self._offset), f32(low), f32(high), pixels)
        return pixels.reshape(image.shape)

    def encode(self, setting: float) -> bytes:
        quantised = self._quantised(setting)
        sizes = np.abs(quantised.indices)
        peaks = [int(sizes[band.rows, band.columns].max(initial=0)) for band in self._bands]
        samples = synthesise_integer(quantised.indices.copy(), self._levels)
        narrow = max(float(np.abs(samples).max()), *peaks) < 1 << 15
        carrier = self._coder(
            samples.astype(np.int16 if narrow else np.int32), self._levels, self._options.block_size
        )
        left_out = self._local.doublings if self._local else None
        return codestream.relabel(
            carrier, self._frame, self._bands, quantised.codes, peaks, left_out
        )

    def _quantised(self, setting: float) -> _Quantised:
        if setting not in self._tried:
            if len(self._tried) > 2:
                del self._tried[next(iter(self._tried))]
            self._tried[setting] = self._quantise(setting)
        return self._tried[setting]

    def _quantise(self, setting: float) -> _Quantised:
        scale, bits = abs(self._frame.slope), self._frame.bits_stored
        codes = [
            codestream.step_code(max(share * setting / scale / b.norm, self._least_step), b, bits)
            for b, share in zip(self._bands, self._zones.step_shares, strict=True)
        ]
        steps = np.array(
            [codestream.step_size(c, b, bits) for c, b in zip(codes, self._bands, strict=True)], f32
        )
        indices, image = np.empty_like(self._original), np.empty_like(self._original)
        edges, spare = self._zones.tissue_edges, self._zones.spare
        coefficients = self._coefficients
        if self._inwards is not None:
            inset = min(_INSET * setting / scale + _CLEARANCE, self._limit / 2)
            coefficients = coefficients + f32(inset) * self._inwards
        limits = (f32(self._limit), self._low, self._high)
        local, finest = self._local, self._finest_steps(steps)
        coded = local.coarsened(coefficients, steps, edges) if local else coefficients
        for tries_left in range(_NUDGES if self._options.noise else 0, -1, -1):
            _quantise(coded, self._bounds, steps, edges, spare, indices, image)
            if local:
                image *= local.gains
            synthesise(image, self._levels)
            aim = local.aim(image, self._original) if local else self._original
            repair(indices, image, aim, finest, limits)
            push = nudge(image, aim, limits, setting / scale) if tries_left else None
            if push is None:
                break
            pushed = analyse(push, self._levels)
            coefficients = coefficients + pushed
            # Round a stray, a tile goes back to the plain step.
            coded = np.where(pushed, coefficients / local.gains, coded) if local else coefficients
        return _Quantised(codes, indices, image)

    def _finest_steps(self, steps: Floats) -> Floats:
        """Of level 1's three bands, by code-block."""
        grid = [-(-length // (2 * codestream.BLOCK)) for length in self._original.shape]
        finest = np.ones((3, *grid), f32) * steps[-3:, None, None]
        for band, doublings in enumerate(self._local.doublings[-3:] if self._local else ()):
            finest[band, : doublings.shape[0], : doublings.shape[1]] *= 2.0**doublings
        return finest


@exact_kernel
def _round(image: Floats, offset: f32, low: f32, high: f32, pixels: Pixels) -> None:
    for i in range(len(pixels)):
        pixels[i] = np.int32(np.rint(min(max(image[i] + offset, low), high)))


@exact_kernel
def _quantise(
    coefficients: Floats,
    boxes: Pixels,
    steps: Floats,
    tissue_edges: Floats,
    spare: Floats,
    indices: Floats,
    levels: Floats,
) -> None:
    """The dead-zone quantiser of E.1, and the values that a decoder makes of its indices."""
    for band in range(len(boxes)):
        top, bottom, left, right = boxes[band, 0], boxes[band, 1], boxes[band, 2], boxes[band, 3]
        step, tissue_edge = steps[band], tissue_edges[band]
        per_step = f32(1) / step
        for y in range(top, bottom):
            row, spared = coefficients[y, left:right], spare[y, left:]
            index, level = indices[y, left:], levels[y, left:]
            for x in range(len(row)):
                size = abs(row[x]) * per_step
                wide_edge = min(max(spared[x] * per_step, f32(1)), f32(WIDEST_EDGE))
                kept = size >= (wide_edge if spared[x] else tissue_edge)
                whole = max(np.floor(size), f32(1))
                sign = (f32(-1) if row[x] < 0 else f32(1)) * f32(kept)
                index[x] = sign * whole
                level[x] = sign * (whole + f32(0.5)) * step
