"""A mixed archive three ways: lossless, daic, and one fixed ratio that comes to daic's size."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure

import daic
from benchmarks.lesions import fixed_jpeg2000
from benchmarks.measuring import DATA, PLOTS, show
from daic.batch import executors
from daic.batch.executors import Engine
from daic.evidence.lesions.analysis import OBSERVERS, analyse
from daic.evidence.lesions.planning import kind_of
from daic.evidence.lesions.trials import Compress, has_tissue, in_order, trial, under
from daic.evidence.sampling import Slice, judged, sample
from daic.reports.plots import COLOURS, plot_png

_SERIES = (
    *("head-ct/ge", "head-ct/toshiba-soft", "body/chest-ct-lung", "body/chest-ct-soft"),
    *("body/abdomen-ct", "other/chest-ct", "body/liver-mr", "other/brain-mr", "other/radiograph"),
)
#: Lesions go into about this many pixels of each series, in this many rounds.
_PIXELS, _ROUNDS = 8 * 512 * 512, 3
#: A tissue and size with fewer sites is too uncertain to be called the worst.
_LEAST_SITES = 300


@dataclass(frozen=True)
class _Row:
    name: str
    raw: int
    #: Bytes without loss, under the archive preset, and with no cap.
    sizes: tuple[int, ...]


def run(folder: Path) -> None:
    archive = daic.Policy.load("archive")
    policies = (daic.Policy.load("lossless"), archive, daic.Policy(beyond_model="noise"))
    slices = {
        name: [sample([DATA / name], p, 999, 0, judged) for p in policies[1:]] for name in _SERIES
    }
    with executors.local() as engine:
        rows = []
        for name, (capped, free) in slices.items():
            coders = (
                [under(policies[0])] * len(capped),
                *([under(each.policy, each.noise) for each in found] for found in (capped, free)),
            )
            raw = sum(each.frame.pixels.nbytes for each in capped)
            rows.append(_Row(name, raw, tuple(_size(capped, each, engine) for each in coders)))
        whole = _Row(
            "all",
            sum(r.raw for r in rows),
            tuple(map(sum, zip(*(r.sizes for r in rows), strict=True))),
        )
        fixed = whole.raw / whole.sizes[1]
        kept = {
            name: [
                *(_kept(found, None, engine) for found in both),
                _kept(both[0], partial(fixed_jpeg2000, fixed), engine),
            ]
            for name, both in slices.items()
        }
    kept["all"] = [min(each) for each in zip(*kept.values(), strict=True)]
    table = [["", "lossless", "archive", "no cap", "d′: archive", "no cap", f"fixed {fixed:.1f}:1"]]
    for row in (*rows, whole):
        ratios = (f"{row.raw / size:.1f}:1" for size in row.sizes)
        table.append([row.name, *ratios, *(f"{each:.3f}" for each in kept[row.name])])
    show("Ratios, and the least d′ kept in any tissue, at any size, by either observer", table)
    (PLOTS / "mixed.png").write_bytes(plot_png(partial(_draw, rows, kept, fixed), 9, 3.3))


def _size(slices: Sequence[Slice], coders: Sequence[Compress], engine: Engine) -> int:
    calls = [partial(coder, each.frame) for each, coder in zip(slices, coders, strict=True)]
    return sum(each.size for each in in_order(calls, engine))


def _kept(slices: Sequence[Slice], coder: Compress | None, engine: Engine) -> float:
    count = max(_PIXELS // slices[0].frame.pixels.size, 2)
    rounds = _ROUNDS if count > 2 else 1
    useful = [each for each in slices[: 2 * count] if has_tissue(each.frame)][:count]
    calls = [
        partial(trial, e.frame, coder or under(e.policy, e.noise), kind_of(e), rounds, (0, n))
        for n, e in enumerate(useful)
    ]
    found = analyse(list(in_order(calls, engine))).both
    found = [each for each in found if each.sites >= _LEAST_SITES] or found
    return min(each.observers[name].d_prime_kept.value for each in found for name in OBSERVERS)


def _draw(rows: Sequence[_Row], kept: dict[str, list[float]], fixed: float, figure: Figure) -> None:
    size, seen = figure.subplots(1, 2, sharey=True)
    names = [row.name for row in rows]
    size.barh(names, [r.raw / r.sizes[1] for r in rows], color=COLOURS[5], label="daic, archive")
    size.barh(names, [r.raw / r.sizes[0] for r in rows], 0.4, color=COLOURS[0], label="lossless")
    size.axvline(fixed, color=COLOURS[1], label=f"a fixed {fixed:.1f}:1")
    size.set(xlabel="compression ratio", ylim=(len(rows) - 0.4, -0.6))
    seen.plot([kept[name][0] for name in names], names, "o", color=COLOURS[5])
    seen.plot([kept[name][2] for name in names], names, "x", color=COLOURS[1])
    seen.axvline(1, color=COLOURS[0])
    seen.set(xlabel="d′ kept, in the worst tissue and lesion size")
    seen.grid(alpha=0.25)
    figure.legend(loc="outside upper center", ncols=3)
