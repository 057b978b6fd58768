"""What a metric or a codec must provide. Plugins subclass these; see docs/plugins.md."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from daic.errors import ModelError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Pixels = NDArray[np.integer[Any]]
Grey = NDArray[np.uint8]
Scorer = Callable[[Grey], float]


def value_limits(bits: int, *, signed: bool) -> tuple[int, int]:
    """The lowest and highest value that can be stored."""
    lowest = -(1 << (bits - 1)) if signed else 0
    return lowest, lowest + (1 << bits) - 1


@dataclass(frozen=True, eq=False)
class View:
    """An original as a reader sees it: 8 bits, through one window."""

    pixels: Grey
    visible: NDArray[np.bool_]

    @classmethod
    def of(cls, pixels: Grey) -> "View":
        """Pixels clipped to black or white show nothing, so they are not visible."""
        return cls(pixels, (pixels > 0) & (pixels < 255))


@dataclass(frozen=True, eq=False)
class Frame:
    """One frame's stored values, and the rescale that gives them their meaning."""

    pixels: Pixels
    bits_stored: int
    slope: float = 1.0
    intercept: float = 0.0
    hounsfield: bool = False
    #: True if the last axis is red, green and blue, which a codec may decorrelate.
    rgb: bool = False
    #: The distance between rows and between columns, in mm, where the header gives it.
    spacing: tuple[float, float] | None = None

    @property
    def signed(self) -> bool:
        return self.pixels.dtype.kind == "i"

    @property
    def limits(self) -> tuple[int, int]:
        return value_limits(self.bits_stored, signed=self.signed)

    def rescale(self, pixels: Pixels | None = None) -> NDArray[np.float32]:
        """Modality values of this frame, or of a decoded copy of it."""
        stored = self.pixels if pixels is None else pixels
        if self.slope != 1:
            return (stored * self.slope + self.intercept).astype(np.float32)
        values = stored.astype(np.float32)
        if self.intercept:
            values += np.float32(self.intercept)
        return values


@dataclass(frozen=True, eq=False)
class LocalRoom:
    """For each cell of a `NoiseHint`: how much more error it can take than the quietest region."""

    #: As a multiple of the hint's `errors`; at least 1.
    shares: NDArray[np.float32]
    #: The largest error of any pixel in it, in modality values.
    max_errors: NDArray[np.float32]
    #: The cells that are not of the body, where contrast need not be kept.
    outside: NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class NoiseHint:
    """What an image's own noise leaves room for, where that is its judge."""

    #: The deviation of white error that the body can take, in modality values, at each scale:
    #: near 0.22 cycles a pixel, and then an octave lower each time.
    errors: tuple[float, ...]
    #: The square cells that are well outside the body, and their side in pixels.
    outside: NDArray[np.bool_]
    cell: int
    #: Values within this of an end of the range may be moved this far inside it.
    margin: float
    #: Given if the steps may follow the local noise.
    room: LocalRoom | None = None


@dataclass(frozen=True)
class EncoderOptions:
    """What the policy asks of an encoder. A codec ignores what it does not have."""

    max_error: float = 24.0
    tissue_strength: float = 1.0
    levels: int = 5
    block_size: int = 64
    noise: NoiseHint | None = None


class Metric(ABC):
    """A full-reference measure of how much a view has changed."""

    summary: ClassVar[str]
    higher_is_better: ClassVar[bool]
    #: The score of an identical image, where that is a finite constant.
    ideal: ClassVar[float | None] = None

    @abstractmethod
    def prepare(self, reference: View) -> Scorer:
        """Do the reference's share of the work once; the result scores many candidates."""

    def map(self, reference: View, test: Grey) -> NDArray[np.floating[Any]] | None:
        """Where the loss lies (0 for none), if the metric is local."""
        return None

    def details(self, reference: View, test: Grey) -> dict[str, Any] | None:
        """The numbers behind the metric's chart, if it has one."""
        return None

    def draw(self, details: dict[str, Any], figure: "Figure") -> None:
        """Charts what `details` returned."""
        raise NotImplementedError


class FittedScore(Metric):
    """A weighted sum of other metrics, on the readers' scale. `daic train` finds the weights."""

    higher_is_better = True
    factors: ClassVar[tuple[str, ...]]
    #: Set to regress on this many principal components of the factors.
    components: ClassVar[int | None] = None

    def prepare(self, reference: View) -> Scorer:
        raise ModelError(
            f"the model has no weights for {type(self).__name__.upper()}; "
            "`daic train` fits them from a table with enough readers' scores"
        )


class Encoder(ABC):
    """One frame, ready to be encoded at any setting."""

    #: From the gentlest to the strongest.
    settings: Sequence[float]
    #: Where the search starts.
    first_guess: float
    #: True if the encoder itself keeps to `max_error`, and its settings end where it no longer can.
    holds_error: bool = False

    @abstractmethod
    def encode(self, setting: float) -> bytes: ...

    def step(self, setting: float) -> float:
        """A number roughly in proportion to the error at this setting, to interpolate on."""
        return setting

    def preview(self, setting: float) -> Pixels | None:
        """What `encode` would decode to, if that is cheaper to tell. It only steers the search."""
        return None

    def likely_size(self, setting: float) -> float | None:
        """About how many bytes `encode` would give, if that is cheaper to tell."""
        return None

    def overshoots(self, setting: float) -> bool:
        """Whether a decoder that does not clip could leave the frame's range at this setting."""
        return False


class Codec(ABC):
    """What lossy and lossless codecs share."""

    summary: ClassVar[str]

    @abstractmethod
    def transfer_syntax(self, frame: Frame) -> str: ...

    @abstractmethod
    def decode(self, data: bytes) -> Pixels: ...


class LosslessCodec(Codec):
    #: True if RGB is coded through the reversible colour transform, and so becomes YBR_RCT.
    transforms_colour: ClassVar[bool] = False

    @abstractmethod
    def encode(self, frame: Frame) -> bytes: ...

    def size_floor(self, frame: Frame) -> int:
        """A size that `encode` will not go below, if one is cheap to tell."""
        return 0


class LossyCodec(Codec):
    #: The model's network that judges this codec's artefacts.
    network: ClassVar[str]
    #: The defined term for Lossy Image Compression Method.
    method: ClassVar[str]
    #: The name of the lossless counterpart.
    lossless: ClassVar[str]
    #: True if frames from the lossless counterpart may sit beside lossy ones in one object.
    mixes_with_lossless: ClassVar[bool] = False
    #: Set if the codec takes only unsigned values of at most this many bits.
    unsigned_bits: ClassVar[int | None] = None

    @abstractmethod
    def prepare(self, frame: Frame, options: EncoderOptions) -> Encoder: ...

    def parameters(self) -> frozenset[str]:
        """Which of `levels`, `block_size` and `tissue_strength` it heeds on this machine."""
        return frozenset()
