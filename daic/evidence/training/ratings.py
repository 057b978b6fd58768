"""A ratings table: which images were rated, by whom, and how. See docs/calibration.md."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean

from daic.errors import ModelError, suggest
from daic.evidence.training.tables import Line, column_name, read_table
from daic.model.network import VERDICTS, Verdict, Window
from daic.pipeline.scope.sequences import parse_sequence
from daic.policy.matching import canonical_body_part

#: The codec of a hidden original.
ORIGINAL = "original"
#: The labels come from the readers' scores unless a column is named.
READERS = "readers"

_REQUIRED = ("image", "reference", "slice", "window", "codec")
_SCOPE: dict[str, Callable[[str], str]] = {
    "modality": str.lower,
    "body_part": canonical_body_part,
    "plane": str.lower,
    "sequence": parse_sequence,
}
_NO_SCORE = {"", "na", "n_a", "not_in_this_slice"}
#: Originals must trail the compressed images by this much before the scale counts as reversed.
_CHANCE = 0.25


@dataclass(frozen=True)
class Answer:
    reader: str
    #: 1, or 2 where the image was shown again.
    showing: int
    criterion: str
    #: From 1 (worst) to 5 (best), whichever way the table's scale runs.
    score: float


@dataclass(frozen=True)
class RatedImage:
    path: Path
    reference: Path
    slice: str
    patient: str | None
    window: str
    codec: str
    quality: str
    #: From the column of labels, if one was named.
    given_label: Verdict | None
    answers: list[Answer] = field(default_factory=list, compare=False)
    ratio: float | None = field(default=None, compare=False)

    def by_reader(self, showing: int | None = None) -> dict[str, float]:
        """Each reader's mean over the criteria."""
        scores = defaultdict(list)
        for answer in self.answers:
            if showing in (None, answer.showing):
                scores[answer.reader].append(answer.score)
        return {reader: fmean(values) for reader, values in scores.items()}

    @property
    def score(self) -> float | None:
        return fmean(self.by_reader().values()) if self.answers else None

    @property
    def label(self) -> Verdict | None:
        return self.given_label or (None if self.score is None else verdict_of(self.score))


@dataclass(frozen=True)
class Ratings:
    path: Path
    labels: str
    compressed: tuple[RatedImage, ...]
    originals: tuple[RatedImage, ...]
    #: The windows whose centre and width the table gives.
    windows: tuple[Window, ...]
    #: The value, if there is one, in each of the columns modality, body_part, plane and sequence.
    scope: dict[str, tuple[str, ...]]
    #: The columns that could serve as labels.
    label_columns: tuple[str, ...]
    #: The best score, as the readers gave it.
    best: int = 5


def verdict_of(score: float) -> Verdict:
    """1 and 2, 3, and 4 and 5. A mean halfway between two verdicts takes the worse."""
    return VERDICTS[(score > 2.5 + 1e-9) + (score > 3.5 + 1e-9)]


def read_ratings(path: Path, *, labels: str | None = None, best: int | None = None) -> Ratings:
    """`best` is the best score, 1 or 5, for a table with no best_score column."""
    if best not in (None, 1, 5):
        raise ModelError(f"the best score is 1 or 5, not {best}")
    lines = read_table(path, _REQUIRED)
    if not lines:
        raise ModelError(f"{path} has a header and no ratings")
    columns = list(dict.fromkeys(name for line in lines for name in line.cells))
    column = column_name(labels or READERS)
    if column != READERS and column not in columns:
        raise ModelError(f"{path} has no column called {labels}: {suggest(column, columns)}")
    readers = [name for name in columns if re.fullmatch(r"reader_?\w+", name)]
    if column in readers:
        readers = [column]
    given = None if column in (READERS, *readers) else column

    images: dict[Path, RatedImage] = {}
    slices: dict[Path, str] = {}
    for line in lines:
        image = _image(line, given)
        # One slice under two names would be on both sides when slices are left out.
        if (earlier := slices.setdefault(image.reference, image.slice)) != image.slice:
            raise line.fault(
                f"slice is '{image.slice}', and an earlier row with the same reference has "
                f"'{earlier}'; make them agree"
            )
        if images.setdefault(image.path, image) != image:
            raise line.fault(f"an earlier row describes {image.path.name} differently")
        _add_answers(images[image.path], line, readers, best)
    originals = [image for image in images.values() if image.codec == ORIGINAL]
    compressed = [image for image in images.values() if image.codec != ORIGINAL and image.label]
    label_columns = tuple(name for name in columns if _holds_verdicts(lines, name))
    if not compressed:
        raise ModelError(
            f"{path} has no rated compressed image; give scores in columns called reader_1, "
            "reader_2 and so on, or name a column of verdicts with --labels"
        )
    if given is None and originals_score_worst(_scores(originals), _scores(compressed)):
        raise ModelError(
            f"in {path} the originals score worse than the compressed images, so the scale "
            "probably runs the other way; say which score is best with --best-score 1 or 5, "
            "or in the best_score column"
        )
    scope = {name: _agreed(lines, name) for name in _SCOPE}
    stated = best or next(
        (line.value("best_score") for line in lines if line.text("best_score")), 5
    )
    return Ratings(
        path,
        column,
        tuple(compressed),
        tuple(originals),
        _windows(lines),
        scope,
        label_columns,
        int(stated or 5),
    )


def _agreed(lines: Sequence[Line], column: str) -> tuple[str, ...]:
    """One wrong cell would otherwise widen what the model covers."""
    rows: dict[str, list[Line]] = defaultdict(list)
    for line in (each for each in lines if each.text(column)):
        try:
            rows[_SCOPE[column](line.text(column))].append(line)
        except ValueError as error:
            raise line.fault(f"{column}: {error}") from None
    usual, *others = sorted(rows, key=lambda value: -len(rows[value])) or [""]
    if odd := sorted((line for each in others for line in rows[each]), key=lambda e: e.number):
        more = f", and so do rows {', '.join(str(e.number) for e in odd[1:10])}" if odd[1:] else ""
        raise odd[0].fault(
            f"its {column} differs{more}: it is '{odd[0].text(column):.20}', "
            f"where {len(rows[usual])} rows have '{rows[usual][0].text(column):.20}'; "
            "correct it, or train a model for each"
        )
    return (usual,) if usual else ()


def originals_score_worst(originals: Sequence[float], compressed: Sequence[float]) -> bool:
    """Scores have 5 as best. If so, readers or the table have the scale the wrong way round."""
    return bool(originals and compressed) and fmean(originals) < fmean(compressed) - _CHANCE


def _scores(images: Iterable[RatedImage]) -> list[float]:
    return [image.score for image in images if image.score is not None]


def _holds_verdicts(lines: Sequence[Line], column: str) -> bool:
    words = {column_name(line.text(column)) for line in lines} - {""}
    return bool(words) and words <= set(VERDICTS)


def _image(line: Line, label_column: str | None) -> RatedImage:
    codec = column_name(line.required("codec")).replace("jpeg_2000", "jpeg2000")
    label = None
    if label_column and codec != ORIGINAL and (word := column_name(line.text(label_column))):
        if word not in VERDICTS:
            raise line.fault(
                f"'{word:.40}' in {label_column} is no verdict: {suggest(word, VERDICTS)}"
            )
        label = VERDICTS[VERDICTS.index(word)]
    elif label_column and codec != ORIGINAL:
        raise line.fault(f"the {label_column} cell is empty; fill it in or delete the row")
    return RatedImage(
        path=_file(line, "image"),
        reference=_file(line, "reference"),
        slice=_name(line.required("slice")),
        patient=_name(line.text("patient")) or None,
        window=line.required("window").lower(),
        codec=codec,
        quality=_name(line.text("quality")),
        given_label=label,
        ratio=_ratio(line.text("ratio")),
    )


def _ratio(text: str) -> float | None:
    match = re.fullmatch(r"(\d+(?:[.,]\d+)?)(?: *: *1)?", text)
    return float(match[1].replace(",", ".")) if match else None


def _name(text: str) -> str:
    """A spreadsheet may turn 2 into 2.0."""
    return re.sub(r"^(\d+)[.,]0+$", r"\1", text).lower()


def _file(line: Line, column: str) -> Path:
    name = Path(line.required(column).replace("\\", "/"))
    path = line.path.parent
    for part in name.parts:
        if not (path / part).exists() and path.is_dir():
            part = next((p.name for p in path.iterdir() if p.name.lower() == part.lower()), part)
        path /= part
    if not path.is_file():
        raise line.fault(f"there is no file {path}; image paths start from the table's folder")
    return path


def _add_answers(image: RatedImage, line: Line, readers: Sequence[str], best: int | None) -> None:
    stated = line.value("best_score")
    if stated not in (None, 1, 5) or (stated and best and stated != best):
        raise line.fault(f"best_score is {stated:g}; it must be {best or '1 or 5'}")
    showing, criterion = int(line.value("showing") or 1), line.text("criterion").lower()
    cells = {reader: reader for reader in readers}
    if line.text("reader"):
        cells[line.text("reader").lower()] = "score"
    for reader, column in cells.items():
        if column_name(line.text(column)) in _NO_SCORE or (score := line.value(column)) is None:
            continue
        if not 1 <= score <= 5:
            raise line.fault(f"{column} is {score:g}, and scores run from 1 to 5")
        answer = Answer(reader, showing, criterion, 6 - score if (stated or best) == 1 else score)
        if answer not in image.answers:
            image.answers.append(answer)


def _windows(lines: Sequence[Line]) -> tuple[Window, ...]:
    windows: dict[str, Window] = {}
    for line in lines:
        center, width = line.value("window_center"), line.value("window_width")
        if center is None or width is None:
            continue
        if width <= 0:
            raise line.fault("window_width must be above 0")
        window = Window(name=line.text("window"), center=center, width=width)
        if windows.setdefault(window.name, window) != window:
            raise line.fault(
                f"an earlier row gives the {window.name} window another centre or width"
            )
    return tuple(windows.values())
