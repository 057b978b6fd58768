"""A ratings table whose scores are scripted from the compression level. No person gave them."""

import csv

import imagecodecs
import numpy as np

from daic.evidence.pictures import png
from daic.model.network import Model
from daic.search.views import apply_window
from tests.support.images import head

COLUMNS = ["image", "reference", "slice", "patient", "window", "codec", "quality"]
SCORES = {None: (5, 4.5), 95: (4.5, 4), 60: (3, 3), 15: (1, 1.5)}


def scripted_rows(folder, slices=4):
    """Writes the images, and gives the table with its header."""
    rows = [[*COLUMNS, "reader_1", "reader_2"]]
    for n in range(slices):
        view = apply_window(head(n, (96, 96)).astype(np.float32), Model.load().windows[0])
        for quality, scores in SCORES.items():
            shown = (
                imagecodecs.jpeg8_decode(imagecodecs.jpeg8_encode(view, quality))
                if quality
                else view
            )
            (folder / f"crâne{n}-{quality}.png").write_bytes(png(shown))
            names = [f"crâne{n}-{quality}.png", f"crâne{n}-None.png", n, n // 2, "brain"]
            rows.append([*names, "jpeg" if quality else "original", quality, *scores])
    return rows


def write_table(path, rows, encoding="utf-8", **options):
    with path.open("w", newline="", encoding=encoding) as file:
        csv.writer(file, **options).writerows(rows)
    return path
