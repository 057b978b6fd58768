"""The contact sheet, on which an organiser sees every slice that readers will."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from daic.backends import Grey
from daic.evidence.pictures import read_picture
from daic.reports.plots import COLOURS, plot_png
from daic.runtime.files import write_atomically
from daic_service.reader_study.store import transaction

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SHEET = "contact-sheet.png"
_ACROSS, _INCHES = 6, 2.4
#: A title, a view, and circles as x, y and radius.
Tile = tuple[str, Grey, Sequence[tuple[float, float, float]]]
_RATED = """SELECT * FROM images WHERE file = reference
AND file IN (SELECT image FROM steps WHERE kind = 'rated') ORDER BY rowid"""


def number_of(name: str) -> int:
    """Of a slice, as the sheet shows it."""
    return int(name.rpartition("-")[2])


def write_sheet(folder: Path) -> None:
    with transaction(folder) as db:
        rows = db.execute(_RATED).fetchall()
    tiles: list[Tile] = []
    for row in rows:
        view = read_picture(folder / row["file"])
        tiles.append(
            (f"{number_of(row['slice'])}, {row['window']}", ~view if row["inverted"] else view, ())
        )
    write_tiles(folder, tiles)


def write_tiles(folder: Path, tiles: Sequence[Tile]) -> None:
    down = -(-len(tiles) // _ACROSS)
    write_atomically(
        folder / SHEET,
        plot_png(partial(_draw, tiles, down), _INCHES * _ACROSS, (_INCHES + 0.2) * down),
    )


def _draw(tiles: Sequence[Tile], down: int, figure: "Figure") -> None:
    from matplotlib.patches import Circle

    for number, (title, view, circles) in enumerate(tiles, 1):
        axes = figure.add_subplot(down, _ACROSS, number)
        axes.imshow(view, cmap="gray", vmin=0, vmax=255)
        for x, y, radius in circles:
            axes.add_patch(Circle((x, y), 3 * radius, fill=False, color=COLOURS[4], linewidth=0.6))
        axes.set_title(title)
        axes.set_axis_off()
