"""Every score here is scripted from the level of compression. No person gave any."""

import csv
import io
import re
import shutil
import sqlite3
from contextlib import closing

import httpx
import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect, sync_playwright
from pydicom import uid

import daic
from daic.evidence.pictures import read_picture
from daic.search.views import apply_window
from tests.support import tools
from tests.support.images import BIRTH, NAME, PATIENT_ID, ct, head, image, save, series
from tests.support.peers import served
from tests.support.tools import compress, free_port, need, records, tree

DESIGN = """
slices = 3
codecs = "jpeg2000"
levels = [1, 2.5, 6]


[[windows]]
name = "brain"
center = 40
width = 80
criteria = ["Grey <b>matter</b>", "=Ventricles", "Vessels"]
"""
SCRIPTED = {None: 1, 1: 2, 2.5: 3, 6: 5}


@pytest.fixture(scope="module")
def scans(tmp_path_factory):
    return series(tmp_path_factory.mktemp("scans"), 4)[0].parent


def create(folder, scans, design):
    (folder / "design.toml").write_text(design)
    tools.daic("study", "create", scans, "-o", folder / "study", "--config", folder / "design.toml")
    return folder / "study"


@pytest.fixture(scope="module")
def pristine(tmp_path_factory, scans):
    return create(tmp_path_factory.mktemp("study"), scans, DESIGN)


@pytest.fixture
def study(pristine, tmp_path):
    return shutil.copytree(pristine, tmp_path / "study")


def query(study, sql, *values):
    with closing(sqlite3.connect(study / "study.sqlite")) as db, db:
        db.row_factory = sqlite3.Row
        return db.execute(sql, values).fetchall()


def steps(study, reader):
    sql = "SELECT * FROM steps LEFT JOIN images ON image = file WHERE reader = ? ORDER BY position"
    return query(study, sql, reader)


def rate_over_http(study, link, reader, score=SCRIPTED.get, criteria=3):
    with httpx.Client(trust_env=False) as web:
        ((at,),) = query(study, "SELECT position FROM readers WHERE name = ?", reader)
        for step in (each for each in steps(study, reader)[:-1] if each["position"] >= at):
            where = {"position": step["position"]}
            for criterion in range(criteria if step["image"] else 0):
                answer = where | {"criterion": criterion, "score": score(step["level"])}
                web.post(f"{link}/answer", json=answer).raise_for_status()
            web.post(f"{link}/next", json=where).raise_for_status()


@pytest.mark.slow
def test_from_scans_through_a_browser_to_compression_with_the_new_model(study, scans, tmp_path):
    port, plan = free_port(), steps(study, "r1")
    halfway = len(plan) // 2

    def arrive(step):
        page.wait_for_selector(f"body.ready.{step['kind']}[data-position='{step['position']}']")

    def rate(some):
        for step in some:
            arrive(step)
            for key in (f"{SCRIPTED[step['level']]}" * 2 + "0") if step["image"] else "":
                page.keyboard.press(key)
            page.keyboard.press("Enter")

    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=need("chromium"))
        page, errors = browser.new_page(), []
        page.on("pageerror", lambda error: errors.append(error))
        with served(study, port) as links:
            page.goto(links[0])
            rate(plan[:3])
            arrive(plan[3])
            expect(page.locator("h1")).to_have_text("The warm-up has ended")
            assert query(study, "SELECT * FROM answers") == []
            rate(plan[3:halfway])
            arrive(plan[halfway])
            expect(page.locator("#c0")).to_have_text("Grey <b>matter</b>")
            expect(page.locator("img")).to_have_js_property("naturalWidth", 800)
            page.get_by_title("Inconclusive").first.click()
            expect(page.locator("#status")).to_have_text("Saved")
            page.keyboard.press("Enter")
        page.keyboard.press("4")
        expect(page.locator("#status")).to_contain_text("not saved")
        with served(study, port) as links:
            page.reload()
            arrive(plan[halfway])
            expect(page.locator("input:checked")).to_have_attribute("value", "3")
            expect(page.locator("h1")).to_contain_text(f"Image {halfway - 3} of 14")
            page.keyboard.press("ArrowUp")
            rate(plan[halfway:-1])
            expect(page.locator("h1")).to_have_text("Thank you")
            rate_over_http(study, links[1], "r2")
        browser.close()
    assert errors == []

    table, model = tmp_path / "elsewhere/ratings.csv", tmp_path / "site.json"
    tools.daic("study", "export", study, "-o", table)
    rows = list(csv.DictReader(table.read_text("utf-8-sig").splitlines()))
    assert len(rows) == 2 * 14 * 3 and "'=Ventricles" in {row["criterion"] for row in rows}
    for row in rows:
        skipped = (row["reader"], row["criterion"]) == ("r1", "Vessels")
        scripted = SCRIPTED[float(row["quality"]) if row["quality"] else None]
        assert row["score"] == ("not in this slice" if skipped else str(scripted))
    (found,) = records("evaluate", table)
    assert [each["readers"] for each in found["agreements"]] == [
        ["r1", "r2"],
        ["r1"] * 2,
        ["r2"] * 2,
    ]
    tools.daic("train", table, "-o", model, "--credit", "Scripted scores")
    for record in compress(scans, tmp_path / "out", "--model", model).values():
        assert record["action"] == "lossy" and record["model"].startswith("site@")


def test_levels_span_the_limit_and_no_patient_detail_is_kept(pristine, scans):
    images = query(pristine, "SELECT * FROM images ORDER BY slice, level")
    for first in range(0, len(images), 4):
        views = [read_picture(pristine / row["file"]) for row in images[first : first + 4]]
        errors = [np.abs(view.astype(int) - views[0]).mean() for view in views]
        assert errors == sorted(set(errors))
    window = daic.Model.load().windows[0]
    policy = daic.Policy(windows=[window])
    stored = (daic.optimise(head(n), policy).best.decoded.rescale() for n in range(4))
    at_limit = (read_picture(pristine / row["file"]) for row in images if row["level"] == 1)
    assert {each.tobytes() for each in at_limit} == {
        apply_window(e, window).tobytes() for e in stored
    }
    everything = b"".join(tree(pristine).values())
    for private in (NAME, PATIENT_ID, BIRTH, "1.2.3.4", str(scans), "00.dcm"):
        assert private.encode() not in everything
    orders = [[step["image"] for step in steps(pristine, name)] for name in ("r1", "r2")]
    assert orders[0] != orders[1]


def test_nothing_sent_reveals_the_codec_or_level(study):
    seen = set()
    with served(study) as links, httpx.Client(trust_env=False) as web:
        for step in steps(study, "r1")[4:-1]:
            position = step["position"]
            query(study, "UPDATE readers SET position = ?", position)
            page, picture = web.get(links[0]), web.get(f"{links[0]}/image/{position}")
            counters = r"(image/|position=\"|Image |progress value=\")\d+"
            seen.add((re.sub(counters, "", page.text), len(picture.content), *picture.headers))
            original = Image.open(study / step["image"])
            bicubic = original.resize((800, 800), Image.Resampling.BICUBIC)
            assert Image.open(io.BytesIO(picture.content)).tobytes() == bicubic.tobytes()
        assert len(seen) == 1
        assert web.get(f"{links[0]}/image/5").status_code == 409
        assert web.post(f"{links[0]}/next", json={"position": position}).status_code == 409
        wrong = {"position": position, "criterion": 0, "score": 6}
        assert web.post(f"{links[0]}/answer", json=wrong).status_code == 422
        assert web.get(links[0][:-1]).status_code == 404
        assert links[0].startswith("http://127.0.0.1:") and len(links[0].split("/")[-1]) >= 32


def test_a_break_is_suggested_after_thirty_minutes(study):
    with served(study) as links, httpx.Client(trust_env=False) as web:
        for position, minutes, expected in ((4, 29, "Image 2 of"), (5, 31, "Time for a break")):
            query(study, "UPDATE readers SET position = ?", position)
            for criterion in range(3):
                answer = {"position": position, "criterion": criterion, "score": 1}
                web.post(f"{links[0]}/answer", json=answer)
            query(study, "UPDATE readers SET sitting_since = last_seen - ?", 60 * minutes)
            web.post(f"{links[0]}/next", json={"position": position})
            assert expected in web.get(links[0]).text
        web.post(f"{links[0]}/next", json={"position": 6})
        assert "Image 3 of" in web.get(links[0]).text


@pytest.mark.slow
def test_export_stops_when_the_originals_score_worst(study):
    assert "no answers" in tools.daic("study", "export", study, status=2).stderr
    with served(study) as links:
        rate_over_http(study, links[0], "r1")
        rate_over_http(study, links[1], "r2", lambda level: 6 - SCRIPTED[level])
    assert (
        "r2 scored the hidden originals worst"
        in tools.daic("study", "export", study, status=2).stderr
    )
    assert not (study / "ratings.csv").exists()
    tools.daic("study", "export", study, "--reversed", "r2")
    (found,) = records("evaluate", study / "ratings.csv")
    assert found["agreements"][0]["same_verdict"]["value"] == 1
    assert "42 answers" in tools.daic("study", "export", study, "--without", "r2").stdout


@pytest.mark.slow
def test_another_modality_gets_a_model_of_its_own(tmp_path):
    knee = {"SOPClassUID": uid.MRImageStorage, "Modality": "MR", "BodyPartExamined": "KNEE"}
    for n in range(3):
        pixels = (head(n) + 1100).astype(np.uint16)
        save(image(pixels, ImageType=["ORIGINAL", "PRIMARY"], **knee), tmp_path / f"in/{n}.dcm")
    save(ct(SeriesInstanceUID="1.2.3.5"), tmp_path / "in/ct.dcm")
    design = DESIGN.replace('"brain"', '"pd"').replace("= 40", "= 1140")
    study = create(tmp_path, tmp_path / "in", f'modality = "MR"\nbody_part = "knee"\n{design}')
    with served(study) as links:
        rate_over_http(study, links[0], "r1")
    tools.daic("study", "export", study)
    done = tools.daic("train", study / "ratings.csv", "-o", tmp_path / "knee.json")
    assert "original knee MR" in done.stdout
    found = compress(tmp_path / "in", tmp_path / "out", "--model", tmp_path / "knee.json")
    assert (found["0.dcm"]["action"], found["ct.dcm"]["action"]) == ("lossy", "lossless")


def test_what_is_refused(study, scans, tmp_path):
    def refusal(*arguments):
        return tools.daic("study", *arguments, status=2).stderr

    assert "may hold answers" in refusal("create", scans, "-o", study)
    assert "inside the input" in refusal("create", scans, "-o", scans / "study")
    assert "holds no study" in refusal("serve", tmp_path)
    assert "would change the study" in refusal("export", study, "-o", study / "study.sqlite")
    burnt = save(ct(BurnedInAnnotation="YES"), tmp_path / "burnt/a.dcm")
    assert "burnt into it" in refusal("create", burnt, "-o", tmp_path / "new")


@pytest.mark.slow
def test_slices_are_dropped_and_added_after_rating_has_begun(study, tmp_path):
    with served(study) as links:
        rate_over_http(study, links[0], "r1")
        query(study, "UPDATE readers SET position = 6 WHERE name = 'r2'")
        gone = steps(study, "r2")[6]["slice"]
        for n in range(2):
            save(ct(head(20 + n)), tmp_path / f"more/{n}.dcm")
        sheet = (study / "contact-sheet.png").read_bytes()
        change = ("study", "slices", study, "--drop", gone.split("-")[1])
        assert "added 2" in tools.daic(*change, "--add", tmp_path / "more", "--count", 5).stdout
        assert "no slice" in tools.daic(*change, status=2).stderr
        assert (study / "contact-sheet.png").read_bytes() != sheet
        with httpx.Client(trust_env=False) as web:
            stale = {"position": 6, "criterion": 0, "score": 1}
            assert web.post(f"{links[1]}/answer", json=stale).status_code == 409
            assert "Image" in web.get(links[0]).text
        rate_over_http(study, links[0], "r1")
    tools.daic("study", "export", study)
    rows = csv.DictReader((study / "ratings.csv").read_text("utf-8-sig").splitlines())
    assert len(rated := {row["slice"] for row in rows}) == 4 and gone not in rated


def test_only_slices_with_brain_are_drawn_and_a_design_that_cannot_train_is_named(tmp_path):
    neck = np.where(head(0) > 100, 45, head(0)).astype(np.int16)
    wide = [
        np.where(head(n) < -900, -3000, head(n) + (head(n) > 900) * 1000).astype(np.int16)
        for n in range(3)
    ]
    for n, pixels in enumerate([neck, head(1, noise=40), head(2), *wide]):
        save(ct(pixels), tmp_path / f"in/{n}.dcm")
    (tmp_path / "d.toml").write_text("levels = [0.5, 1]")
    done = tools.daic(
        "study", "create", tmp_path / "in", "-o", tmp_path / "s", "--config", tmp_path / "d.toml"
    )
    for words in ("Only 4 slices", "jpeg is left out", "add stronger levels"):
        assert words in done.stderr
