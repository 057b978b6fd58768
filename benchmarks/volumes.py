"""Peliteiro's experiment on our series: levels in the plane and across it, and directional lifting.

No library here has JPEG 2000 Part 10. So the wavelet is taken across the slices first, and each
plane is then coded with Part 1, as the multi-component transform of Part 2 would have it.
"""

from pathlib import Path

import imagecodecs
import numpy as np

from benchmarks import directional
from benchmarks.measuring import DAIC, DATA, seconds, show
from daic.packs import lifting, planes
from daic.packs.lifting import Volume
from daic.packs.slices import locate
from daic_plugins.codecs.wavelet import transform

SERIES = (
    *("head-ct/ge", "head-ct/toshiba-soft", "body/chest-ct-lung", "body/chest-ct-soft"),
    *("body/abdomen-ct", "body/liver-mr"),
)
_SLICES, _PLANE_LEVELS, _AXIAL_LEVELS = 16, range(6), range(1, 4)
_STEP = 12.0


def run(folder: Path) -> None:
    exact = [["", *(f"{n},{n},0" for n in _PLANE_LEVELS), *(f"4,4,{n}" for n in _AXIAL_LEVELS)]]
    lossy = [["", *(f"4,4,{n}" for n in (0, *_AXIAL_LEVELS))]]
    bent = [["", "pack's method", "its bits", "straight", "directional", "only across"]]
    for name in SERIES:
        volume = _volume(name, folder)
        shapes = [(n, 0) for n in _PLANE_LEVELS] + [(4, n) for n in _AXIAL_LEVELS]
        exact.append([name, *(f"{_bits(lifting.forward(volume, z), xy):.3f}" for xy, z in shapes)])
        lossy.append([name, *(f"{_psnr_at_one_bit(volume, z):.2f}" for z in (0, *_AXIAL_LEVELS))])
        bent.append([name, *_directional(volume)])
    show(f"Bits a pixel with 5/3, for levels in x, y and z, on {_SLICES} slices", exact)
    show("PSNR in dB at one bit a pixel with 9/7, against each series' range", lossy)
    show("Bits a pixel with directional lifting, and its vectors' entropy", bent)


def run_packs(folder: Path) -> None:
    rows, totals = [["", "lossless, kB", "pack, kB", "smaller", "seconds"]], np.zeros(3)

    def add(name: str, found: np.ndarray) -> None:
        rows.append(
            [
                name,
                *(f"{e / 1e3:,.0f}" for e in found[:2]),
                f"{1 - found[1] / found[0]:.1%}",
                f"{found[2]:.0f}",
            ]
        )

    for name in SERIES:
        exact, packs = folder / name / "exact", folder / name / "packs"
        seconds([*DAIC, "compress", DATA / name, "-o", exact, "--policy", "lossless"])
        taken = seconds([*DAIC, "pack", DATA / name, "-o", packs])
        sizes = (
            sum(e.stat().st_size for e in each.iterdir() if e.is_file()) for each in (exact, packs)
        )
        add(name, found := np.array([*sizes, taken]))
        totals += found
    add("all", totals)
    show("Packs against --policy lossless, whole files", rows)


def _volume(name: str, scratch: Path) -> Volume:
    slices = sorted(
        filter(None, (locate(e, scratch) for e in (DATA / name).iterdir())), key=lambda e: e.place
    )
    first = (len(slices) - _SLICES) // 2
    return np.stack([next(each.planes()) for each in slices[first : first + _SLICES]])


def _bits(bands: Volume, levels: int) -> float:
    options = {"codecformat": "j2k", "reversible": True, "resolutions": levels + 1}
    coded = (imagecodecs.jpeg2k_encode(e.astype(np.int16), **options) for e in bands)
    return 8 * sum(map(len, coded)) / bands.size


def _coded_bits(bands: Volume) -> float:
    """Coefficients in the nested layout, through JPEG 2000's own entropy coder."""
    carriers = [transform.synthesise_integer(each.astype(np.float32), 4) for each in bands]
    return _bits(np.array(carriers).astype(np.int32), 4)


def _psnr_at_one_bit(volume: Volume, axial: int) -> float:
    """With one dead-zone quantiser for all bands, read off between two steps."""
    depth = len(volume)
    # Along one axis the transform is a small matrix, whose columns' norms are the bands' gains.
    across = np.array(
        [transform.analyse(row[None].copy(), axial)[0] for row in np.eye(depth, dtype=np.float32)]
    ).T
    back = np.linalg.inv(across)
    bands = np.array(
        [transform.analyse(each, 4) for each in np.tensordot(across, volume, 1).astype(np.float32)]
    )
    gains = np.empty(volume.shape[1:], np.float32)
    for band in transform.bands(volume.shape[1:], 4):
        gains[band.rows, band.columns] = band.norm
    gains = gains * np.linalg.norm(back, axis=0)[:, None, None]

    def point(step: float) -> tuple[float, float]:
        indices = np.trunc(bands * gains / step)
        levels = ((indices + np.sign(indices) / 2) * step / gains).astype(np.float32)
        decoded = np.tensordot(back, [transform.synthesise(each, 4) for each in levels], 1)
        return _coded_bits(indices), float(
            10 * np.log10(np.ptp(volume) ** 2 / np.mean((decoded - volume) ** 2))
        )

    step, points = _STEP, [point(_STEP)]
    while (points[0][0] > 1) == (points[-1][0] > 1):
        step *= 1.3 if points[0][0] > 1 else 1 / 1.3
        points.append(point(step))
    return float(np.interp(1, *zip(*sorted(points), strict=True)))


def _directional(volume: Volume) -> list[str]:
    method = planes.choose(volume)
    size = 8 * sum(len(data) for data, _ in planes.encode(volume, method)) / volume.size
    found = []
    for adaptive in (False, True):
        across, first = directional.forward(volume, (method.levels, 0, 0), adaptive=adaptive)
        bands, rest = directional.forward(across, (0, 4, 4), adaptive=adaptive)
        found.append(_coded_bits(bands) + _side_bits(first + rest) / volume.size)
    across, steps = directional.forward(volume, (max(method.levels, 1), 0, 0))
    coded = 8 * sum(len(data) for data, _ in planes.encode(across, method._replace(levels=0)))
    found.append((coded + _side_bits(steps)) / volume.size)
    return [f"{method.coder}, {method.levels} levels", *(f"{each:.3f}" for each in (size, *found))]


def _side_bits(steps: directional.Steps) -> float:
    counts = [np.unique(choices, return_counts=True)[1] for _, _, choices in steps]
    return float(sum(-each @ np.log2(each / each.sum()) for each in counts))
