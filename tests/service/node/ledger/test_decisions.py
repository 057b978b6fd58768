"""A decision is stored short, and a plain connection reads back every byte of it."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from daic.pipeline.decision import Decision
from daic.pipeline.series import Member
from daic_service.node.ledger import Ledger
from daic_service.node.ledger.records import Content

RELEASED = Path(__file__).parents[3] / "released"


def read(path, sql):
    with closing(sqlite3.connect(path)) as db:
        return db.execute(sql).fetchall()


@pytest.mark.parametrize("archive", ["v1/archive", "v2/node/archive"])
def test_an_upgrade_keeps_each_decision_and_shortens_it(tmp_path, archive):
    path = Path(shutil.copy(RELEASED / archive / ".daic/ledger.sqlite", tmp_path))
    columns = [name for (name,) in read(path, "SELECT name FROM pragma_table_info('objects')")]
    query = f"SELECT {', '.join(columns)} FROM objects ORDER BY id"
    before = read(path, query)
    Ledger(path).close()
    assert read(path, query) == before
    lossy = "SELECT total(length({})) FROM {} WHERE action = 'lossy'"
    ((short,),) = read(path, lossy.format("short_decision", "instances"))
    assert 0 < short < read(path, lossy.format("decision", "objects"))[0][0] / 2
    settings = [read(path, f"PRAGMA {e}") for e in ("freelist_count", "page_size", "journal_mode")]
    assert settings == [[(0,)], [(8192,)], [("wal",)]]


@pytest.mark.parametrize("text", ["", "1.2", "\x01", "\x02', \"", "a\0b", "é\\", ', "ratio": '])
def test_odd_text_comes_back_after_a_review_and_a_rebuild(tmp_path, text):
    with closing(Ledger(tmp_path / "ledger")) as ledger, ledger.transaction():
        member = Member(uid=text, study=text, series=text)
        row = ledger.objects.enter(Content("0", 1), 0, "CT", member)
        assert row.decision is None
        uids = dict.fromkeys(("study_uid", "series_uid", "source_uid", "result_uid"), text)
        for policy in (text, "another", None):
            decision = Decision("lossy", text, text, policy=policy, model=policy, **uids)
            ledger.objects.archive(row, decision, Path("a"), "1", original=None, shadow_bytes=None)
            assert ledger.objects.fresh(row).decision == json.dumps(decision.to_dict())
        rows = ledger.pages.rows(0)
        ledger.pages.restore(0, rows)
        assert ledger.pages.rows(0) == rows
        ledger._db.run("UPDATE instances SET result_uid = '9', reason = 'other', study_uid = '8'")
        assert ledger.objects.fresh(row).decision == json.dumps(decision.to_dict())
