"""The largest objects that daic opens. Anything beyond them is kept as it came."""

#: A frame of 11,585 × 11,585. The largest mammograms have a quarter of that.
SAMPLES_PER_FRAME = 1 << 27
#: The search holds several copies of a frame. Larger frames are only compressed losslessly.
SAMPLES_SEARCHED = 1 << 24
FRAMES = 1_000_000
#: Sequences within sequences. Structured reports seldom pass 15.
NESTING = 64
#: A compressed object may decode to this much, or to `EXPANSION` times its size if that is more.
DECODED_BYTES = 1 << 26
EXPANSION = 1000


def most_decoded(size: int) -> int:
    return max(DECODED_BYTES, EXPANSION * size)
