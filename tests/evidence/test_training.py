import random

import openpyxl
import pytest

import daic
from daic.errors import ModelError
from daic.evidence.training.ratings import read_ratings, verdict_of
from daic.evidence.training.train import train
from tests.support import tools
from tests.support.images import ct, mr
from tests.support.ratings import scripted_rows, write_table


@pytest.fixture
def rows(tmp_path):
    return scripted_rows(tmp_path)


def trained(path, best=None, **options):
    return train(read_ratings(path, best=best), name="site", **options)


def test_a_trained_model_compresses(rows, tmp_path):
    table = write_table(tmp_path / "r.csv", rows)
    tools.daic("train", table, "-o", tmp_path / "site.json", "--metric", "psnr", "gmsd")
    model = daic.Model.load(tmp_path / "site.json")
    assert [each.name for each in model.inputs] == ["psnr", "gmsd"]
    assert model.scope.describe() == "original axial head CT"
    decision = daic.recompress(ct(), daic.Policy(model=model, codec="jpeg")).decision
    assert (decision.action, decision.model) == ("lossy", model.id)


def european(rows):
    return [[str(c).replace(".", ",") if isinstance(c, float) else c for c in row] for row in rows]


def shouted(rows):
    return [[cell.upper() if isinstance(cell, str) else cell for cell in row] for row in rows]


@pytest.mark.parametrize(
    ("change", "options"),
    [
        (european, {"delimiter": ";", "encoding": "cp1252"}),
        (european, {}),
        (list, {"delimiter": "\t", "encoding": "utf-16"}),
        (shouted, {"encoding": "utf-8-sig"}),
        (lambda rows: [["Reader study, 2026"], [], *rows[:5], [""] * 9, *rows[5:], []], {}),
        (lambda rows: [row[::-1] for row in (rows[0], *rows[:0:-1])], {}),
    ],
)
def test_however_a_spreadsheet_saved_it_it_is_the_same_model(rows, tmp_path, change, options):
    plain = trained(write_table(tmp_path / "plain.csv", rows))
    assert trained(write_table(tmp_path / "saved.csv", change(rows), **options)) == plain


def test_a_workbook(rows, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes come first"])
    sheet = book.create_sheet()
    for row in (["Ratings"], *rows):
        sheet.append(row)
    book.save(tmp_path / "r.xlsx")
    assert trained(tmp_path / "r.xlsx") == trained(write_table(tmp_path / "r.csv", rows))


def test_the_scale_may_run_either_way_but_must_say_so(rows, tmp_path):
    flipped = [rows[0], *([*row[:-2], 6 - row[-2], 6 - row[-1]] for row in rows[1:])]
    table = write_table(tmp_path / "flipped.csv", flipped)
    with pytest.raises(ModelError, match="--best-score"):
        trained(table)
    assert trained(table, best=1) == trained(write_table(tmp_path / "r.csv", rows))


def test_a_mean_between_two_verdicts_takes_the_worse():
    found = [verdict_of(score) for score in (2.5, 2.6, 3.5, 3.6)]
    assert found == ["compromises", "inconclusive", "inconclusive", "does_not_compromise"]


def with_column(rows, name, usual, odd=()):
    return [[*row, dict(odd).get(n, usual) if n else name] for n, row in enumerate(rows)]


def test_it_fits_what_it_can_and_says_what_is_missing(rows, tmp_path):
    """Two slices of a second codec, and a window in which nothing looked bad."""
    for row in rows[1:]:
        for kind, columns in (("j", {5: "jpeg2000"}), ("b", {4: "bone", 7: 5, 8: 5})):
            if row[6] and (kind == "b" or row[2] < 2):
                (tmp_path / f"{kind}{row[0]}").write_bytes((tmp_path / row[0]).read_bytes())
                rows.append(
                    [columns.get(n, cell) for n, cell in enumerate([f"{kind}{row[0]}", *row[1:]])]
                )
    notes = []
    model = trained(write_table(tmp_path / "r.csv", rows), say=notes.append)
    assert list(model.networks) == ["jpeg"] and "no jpeg2000 network" in notes[0]
    assert "bone window: every image was acceptable" in notes[1]
    bone = [model.features(row.metrics) for row in model.rows if row.window == "bone"]
    worse = {name: min(each[name] for each in bone) - 0.01 for name in bone[0]}
    assert max(model.networks["jpeg"].above_floors("bone", worse).values()) < 0
    assert any(
        model.networks["jpeg"].posterior("bone", e)["does_not_compromise"] > 0.95 for e in bone
    )


def test_an_mr_model_covers_only_its_sequence(rows, tmp_path):
    for name, value in (
        ("modality", "MR"),
        ("sequence", "SE T2"),
        ("window_center", 1040),
        ("window_width", 400),
    ):
        rows = with_column(rows, name, value)
    (tmp_path / "m.json").write_text(trained(write_table(tmp_path / "r.csv", rows)).to_json())
    policy = daic.Policy(model=tmp_path / "m.json", codec="jpeg")

    def is_covered(readout, echo):
        source = mr(ScanningSequence=readout, EchoTime=echo, RepetitionTime=3000)
        return "sequence" not in daic.recompress(source, policy).decision.reason

    assert is_covered("SE", 90)
    assert not (is_covered("EP", 30) or is_covered(["SE", "EP"], 90) or is_covered("SE", 12))


def shuffled(rows):
    rated = [row for row in rows[1:] if row[6]]
    scores = random.Random(1).sample([row[-2:] for row in rated], len(rated))
    return [rows[0], *([*row[:-2], *pair] for row, pair in zip(rated, scores, strict=True))]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: rows[:9], "too few ratings"),
        (lambda rows: [row for row in rows if row[6] != 95], "rated does_not_compromise"),
        (
            lambda rows: with_column(rows, "modality", "CT", {7: "MR"}),
            "row 8: its modality differs",
        ),
        (lambda rows: with_column(rows, "sequence", "T2", {3: "fast"}), "row 4: sequence"),
        (shuffled, "unrelated to image quality"),
        (lambda rows: [row[1:] for row in rows], "no column called image"),
        (lambda rows: [*rows, [*rows[2][:-1], 7]], "row 18: reader_2 is 7"),
        (lambda rows: [*rows, [*rows[2][:-1], "good"]], "must be a number"),
        (lambda rows: [*rows, [*rows[2][:2], "#REF!", *rows[2][3:]]], "same reference has '0'"),
        (lambda rows: [*rows, ["gone.png", *rows[2][1:]]], "no file"),
        (lambda rows: [[c if c != "brain" else "lung" for c in r] for r in rows], "window_center"),
    ],
)
def test_ratings_that_cannot_support_a_model_say_why(rows, tmp_path, change, message):
    with pytest.raises(ModelError, match=message):
        trained(write_table(tmp_path / "r.csv", change(rows)))


def test_ratings_are_added_to_a_model_once(rows, tmp_path):
    table, bundled = write_table(tmp_path / "r.csv", rows), daic.Model.load()
    grown = trained(table, base=bundled)
    assert len(grown.rows) == len(bundled.rows) + 12 and grown.credit == bundled.credit
    assert grown.networks["jpeg2000"] == bundled.networks["jpeg2000"]
    assert grown.networks["jpeg"] != bundled.networks["jpeg"]
    assert trained(table, base=grown).networks == grown.networks
