"""The reversible 5/3 wavelet (T.800 F.3.8.1 and F.4.8.1) along the first axis of an array."""

import numpy as np
from numpy.typing import NDArray

Volume = NDArray[np.int32]


def forward(volume: Volume, levels: int) -> Volume:
    """The low band comes first, then the high bands from the coarsest to the finest."""
    if not levels or len(volume) < 2:
        return volume
    even, odd = volume[0::2], volume[1::2]
    high = odd - _prediction(even, len(odd))
    return np.concatenate([forward(even + _update(high, len(even)), levels - 1), high])


def inverse(bands: Volume, levels: int) -> Volume:
    if not levels or len(bands) < 2:
        return bands
    low, high = np.split(bands, [(len(bands) + 1) // 2])
    volume = np.empty_like(bands)
    volume[0::2] = even = inverse(low, levels - 1) - _update(high, len(low))
    volume[1::2] = high + _prediction(even, len(high))
    return volume


def _prediction(even: Volume, count: int) -> Volume:
    after: Volume = np.concatenate([even[1:], even[-1:]])[:count]
    return (even[:count] + after) >> 1


def _update(high: Volume, count: int) -> Volume:
    both: Volume = np.concatenate([high[:1], high, high[-1:]])
    return (both[:count] + both[1 : count + 1] + 2) >> 2
