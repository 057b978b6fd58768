"""OMW, a measure of diagnostic reliability (the survey's equations 34 to 42).

docs/metrics.md names the survey, and each choice made where it is silent.
"""

from typing import TYPE_CHECKING, Any

from daic.backends import FittedScore, Grey, View
from daic_plugins.metrics.pointwise import AverageDifference, ChiSquare, MaximumDifference, Plane
from daic_plugins.metrics.vision import CorrelatedError, EdgeError, RandomError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class V1(AverageDifference):
    summary = "OMW factor 1: the average difference"


class V2(MaximumDifference):
    summary = "OMW factor 2: 10 × the maximum difference"

    def score(self, original: Plane, other: Plane) -> float:
        return 10 * super().score(original, other)


class V3(CorrelatedError):
    summary = "OMW factor 3: PQS factor 4"


class V4(EdgeError):
    summary = "OMW factor 4: PQS factor 5"


class V5(RandomError):
    summary = "OMW factor 5: 1000 × PQS factor 1"

    def score(self, original: Plane, other: Plane) -> float:
        return 1000 * super().score(original, other)


class V6(ChiSquare):
    summary = "OMW factor 6: 10 × chi-square"

    def score(self, original: Plane, other: Plane) -> float:
        return 10 * super().score(original, other)


_RECTANGLES = (
    ("point errors", "#D7301F", "v1", "v2"),
    ("structural errors", "#2E9E4F", "v3", "v4"),
    ("random errors", "#F2C80F", "v5", "v6"),
)


class Omw(FittedScore):
    summary = "OMW: its six factors, fitted to the model's ratings"
    factors = ("omw_v1", "omw_v2", "omw_v3", "omw_v4", "omw_v5", "omw_v6")

    def details(self, reference: View, test: Grey) -> dict[str, Any]:
        kinds = (V1, V2, V3, V4, V5, V6)
        return {kind.__name__.lower(): kind().prepare(reference)(test) for kind in kinds}

    def draw(self, details: dict[str, Any], figure: "Figure") -> None:
        axes, left = figure.subplots(), 0.0
        for name, colour, across, down in _RECTANGLES:
            width, height = details[across], details[down]
            label = f"{name}: {across.upper()} {width:.3g} × {down.upper()} {height:.3g}"
            axes.bar(left, height, width, align="edge", color=colour, edgecolor=colour, label=label)
            left += width
        axes.set(
            title="OMW rectangles (smaller is better)", xlabel="V1, V3, V5", ylabel="V2, V4, V6"
        )
        axes.invert_yaxis()
        axes.legend(loc="lower right", fontsize=7)
