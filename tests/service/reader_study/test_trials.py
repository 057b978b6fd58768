"""Detection and comparison studies. Every answer is scripted from the truth. No person gave any."""

import csv
import json
import re
import sqlite3
from contextlib import closing, contextmanager

import httpx
import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.images import BIRTH, NAME, PATIENT_ID, body_ct, ct, head, save, series, trunk
from tests.support.peers import served
from tests.support.tools import daic, need, records, tree


@pytest.fixture(scope="module")
def scans(tmp_path_factory):
    return series(tmp_path_factory.mktemp("scans"), 12)[0].parent


def query(study, sql, *values):
    with closing(sqlite3.connect(study / "trial.sqlite")) as db, db:
        db.row_factory = sqlite3.Row
        return db.execute(sql, values).fetchall()


def steps(study, reader="r1"):
    sql = """SELECT s.*, coalesce(a.level, b.level) AS level, a.level IS NULL AS in_order
             FROM steps AS s
        LEFT JOIN versions AS a ON a.file = first LEFT JOIN versions AS b ON b.file = second
        WHERE reader = ? ORDER BY position"""
    return query(study, sql, reader)


def lesions(study, step):
    return query(study, "SELECT x, y FROM lesions WHERE subject = ?", step["subject"])


@contextmanager
def browser(link):
    with sync_playwright() as driver:
        chromium = driver.chromium.launch(executable_path=need("chromium"))
        page, errors = chromium.new_page(viewport={"width": 1250, "height": 800}), []
        page.on("pageerror", lambda error: errors.append(error))
        page.goto(link)
        yield page
        chromium.close()
    assert errors == []


def go_through(page, plan, answer, check_after_reload):
    for step in plan[:-1]:
        ready = f"body.ready.{step['kind']}[data-position='{step['position']}']"
        page.wait_for_selector(ready)
        if step["subject"] is not None:
            answer(step)
        if step is check_after_reload[0]:
            expect(page.locator("#status")).to_have_text("Saved")
            page.reload()
            page.wait_for_selector(ready)
            check_after_reload[1]()
        page.keyboard.press("Enter")
    expect(page.locator("h1")).to_have_text("Thank you")


@pytest.mark.slow
def test_detection_in_a_browser_with_zoom_pan_window_and_a_reload(scans, tmp_path):
    study = tmp_path / "study"
    assert (
        "For 80% it takes" in daic("study", "create", scans, "-o", study, "--task", "detect").stdout
    )
    plan = steps(study)

    def picture():
        return page.locator("canvas").evaluate("canvas => canvas.toDataURL()")

    def answer(step):
        """The image is 160 pixels a side, and fills 800. Zoomed about the middle, it is dragged."""
        before = picture()
        page.mouse.move(498, 400)
        page.mouse.down(button="right")
        page.mouse.move(560, 430)
        page.mouse.up(button="right")
        assert picture() != before and page.locator("#width").input_value() != "80"
        page.keyboard.press("+")
        page.mouse.down()
        page.mouse.move(590, 420)
        page.mouse.up()
        for x, y in lesions(study, step):
            page.mouse.click(528 + 6 * (x - 79.5), 390 + 6 * (y - 79.5))
            expect(page.locator("#next")).to_be_disabled()
            page.keyboard.press("4")

    def kept():
        expect(page.locator("[aria-pressed=true]")).to_contain_text("very probably")

    midway = next(e for e in plan[len(plan) // 2 :] if e["kind"] == "trial" and lesions(study, e))
    with served(study) as links, browser(links[0]) as page:
        expect(page.locator("h2")).to_have_text("Your consent")
        go_through(page, plan, answer, (midway, kept))
    for step in (each for each in steps(study) if each["kind"] == "trial"):
        marks = [value for mark in json.loads(step["answer"])["marks"] for value in mark[:2]]
        assert marks == pytest.approx([v for each in lesions(study, step) for v in each], abs=0.5)
    (found,) = records("study", "report", study)
    assert found["original"]["sensitivity"] == found["compressed"]["predictive_value"] == 1
    assert found["verdict"] == "not settled" and "r2 has finished 0" in found["cautions"][0]
    daic("study", "export", study)
    rows = list(csv.DictReader((study / "answers.csv").read_text("utf-8-sig").splitlines()))
    assert {row["hit"] for row in rows} == {"1", None}


@pytest.mark.slow
def test_comparison_in_a_browser_with_flicker_and_a_reload(scans, tmp_path):
    daic(
        "study",
        "create",
        scans,
        "-o",
        study := tmp_path / "study",
        "--task",
        "compare",
        "--slices",
        6,
    )
    plan = steps(study)

    def answer(step):
        right = step["level"] >= 2 or step["subject"] % 2
        page.keyboard.press("a" if right == step["in_order"] else "b")
        expect(page.locator("#next")).to_be_disabled()
        page.keyboard.press("4" if step["level"] < 2 else "2" if step["in_order"] else "6")

    def kept():
        expect(page.locator("[aria-pressed=true]")).to_have_count(2)
        page.keyboard.press("f")
        expect(page.locator("canvas:visible")).to_have_count(1)
        expect(page.locator("figcaption:visible")).to_have_text("B")

    with served(study) as links, browser(links[0]) as page:
        go_through(page, plan, answer, (plan[len(plan) // 2], kept))
    (reader,) = records("study", "report", study)[0]["readers"]
    ratios = {each["level"]: each["ratio"] for each in reader["levels"]}
    assert ratios[1] * 0.9 < reader["ratio"] < ratios[2] * 1.1
    assert [each["grade"] for each in reader["levels"]] == [0, 0, -2, -2, -2]


def test_nothing_sent_gives_the_answer_away_under_the_noise_judge(tmp_path):
    for n in range(12):
        save(body_ct(trunk(n), WindowCenter=40, WindowWidth=400), tmp_path / f"in/{n}.dcm")
    command = (
        "study",
        "create",
        tmp_path / "in",
        "-o",
        study := tmp_path / "study",
        "--task",
        "detect",
    )
    assert "--policy archive" in daic(*command, status=2).stderr
    daic(*command, "--policy", "archive")
    trials, seen = [each for each in steps(study) if each["kind"] == "trial"], set()
    for subject in {each["subject"] for each in trials}:
        first, second = (each for each in trials if each["subject"] == subject)
        assert second["position"] - first["position"] >= len(trials) // 4
        assert {first["level"], second["level"]} == {None, 1}
    with served(study) as links, httpx.Client(trust_env=False) as web:
        for step in trials:
            query(study, "UPDATE readers SET position = ?", at := step["position"])
            page, values = web.get(links[0]), web.get(f"{links[0]}/values/{at}/0")
            seen.add(
                (
                    re.sub(r'(position=?":? ?|Image )\d+', "", page.text),
                    len(values.content),
                    *values.headers,
                )
            )
        assert len(seen) == 1
        assert web.get(f"{links[0]}/values/{at}/1").status_code == 409
        assert web.get(f"{links[0]}/values/{at - 1}/0").status_code == 409
        assert web.post(f"{links[0]}/next", json={"position": at}).status_code == 409
        assert web.get(links[0][:-1]).status_code == 404
    assert not any(
        each.encode() in b"".join(tree(study).values()) for each in (NAME, PATIENT_ID, BIRTH)
    )


@pytest.mark.slow
def test_a_site_can_bring_its_own_findings(scans, tmp_path):
    rows = [
        "Our cases",
        "File;X;Y;Diameter mm",
        *(f"{n:02}.dcm;{'70,5;60;4' if n % 2 else ';;'}" for n in range(8)),
    ]

    def create(*more, **options):
        (tmp_path / "f.csv").write_text("\n".join([*rows, *more]))
        flags = ("--task", "detect", "--findings", tmp_path / "f.csv")
        return daic("study", "create", scans, "-o", tmp_path / "study", *flags, **options)

    assert "row 11: there is no such file" in create("x.dcm;;;", status=2).stderr
    assert "within 160 by 160" in create("09.dcm;400;3;", status=2).stderr
    assert "6 cases" in create().stdout
    assert set(map(tuple, query(tmp_path / "study", "SELECT x, y, radius FROM lesions"))) == {
        (70.5, 60, 4)
    }
    assert "no answers" in daic("study", "report", tmp_path / "study", status=2).stderr


@pytest.mark.slow
def test_marks_in_the_wrong_place_on_compressed_cases_are_inferior(tmp_path):
    for n in range(26):
        save(ct(head(n), PatientID=f"P{n % 6}"), tmp_path / f"in/{n}.dcm")
    study = tmp_path / "study"
    plan = daic("study", "create", tmp_path / "in", "-o", study, "--task", "detect").stdout
    assert re.search(r"\d+ cases of \d+ patients", plan)
    for number, reader in enumerate(("r1", "r2", "r3")):
        for step in (each for each in steps(study, reader) if each["kind"] == "trial"):
            found = lesions(study, step) if (step["subject"] + number) % 5 else []
            marks = [[1, 1, 4] if step["level"] else [x, y, 4] for x, y in found]
            change = "UPDATE steps SET answer = ? WHERE reader = ? AND position = ?"
            query(study, change, json.dumps({"marks": marks}), reader, step["position"])
    query(study, "UPDATE readers SET position = ?", steps(study)[-1]["position"])
    (found,) = records("study", "report", study)
    assert (found["conclusion"], found["verdict"]) == ("inferior", "worse")
    assert found["difference"]["value"] == 0 and found["cautions"] == []
    assert (found["wafroc"]["patients"], found["wafroc"]["grouped_by"]) == (6, "patients")
    page = (study / "report.html").read_text()
    assert "Inferior:" in page and "paired permutation" in page and "p, Welch" not in page
