"""`daic check` finds damage in a node's archive, and repairs it while the node runs."""

import json
import os
import random
import shutil
import threading
from contextlib import closing, suppress

import pytest
from typer import Exit

from daic.errors import UsageError
from daic.packs.writer import write_pack
from daic_service.commands.check import check
from daic_service.files.integrity import Reader, read_pack
from daic_service.node.folders import Archive
from daic_service.node.ledger import Ledger
from daic_service.node.recovery.survey import Survey
from tests.service.node.recovery.test_repair import study
from tests.support import peers
from tests.support.images import save
from tests.support.peers import destination
from tests.support.tools import free_port, wait_for

slow = pytest.mark.slow
DELIVERIES = "SELECT * FROM deliveries ORDER BY object"


@pytest.fixture
def findings(capsys):
    def run(**flags):
        with suppress(Exit):
            check(json=True, **flags)
        return [json.loads(line) for line in capsys.readouterr().out.splitlines()]

    return run


def flip(file, at=-40, bit=0):
    data = bytearray(file.read_bytes())
    data[at] ^= 1 << bit
    file.write_bytes(data)


def outcomes(found):
    return sorted((each["code"], each["repaired"]) for each in found)


@pytest.mark.parametrize("sample", ["0", "101", "nan", "some"])
def test_a_sample_is_a_percentage(sample, tmp_path):
    with pytest.raises(UsageError, match="percentage"):
        check(archive=tmp_path, sample=sample)


def test_each_sample_is_another_share_of_the_size_asked_for():
    one, other = ({n for n in range(4000) if e.takes(str(n))} for e in (Reader(25), Reader(25)))
    assert 800 < len(one) < 1200 and len(one & other) < 400


def test_a_flipped_bit_is_found_anywhere_before_a_packs_directory(tmp_path):
    sources = [(save(each, tmp_path / f"{n}"), f"{n}") for n, each in enumerate(study(1))]
    pack = write_pack(sources, tmp_path, "pack").path
    sound, draw = pack.read_bytes(), random.Random(0)
    assert read_pack(pack, True).is_sound
    for at in (4, 10, 14, 60, *draw.sample(range(sound.index(b"PK\1\2")), 6)):
        flip(pack, at)
        assert not read_pack(pack, True).is_sound, at
        pack.write_bytes(sound)


@slow
def test_damage_is_found_and_mended_beside_a_running_node(tmp_path, findings):
    archive, ports, draw = tmp_path / "a", (free_port(), free_port()), random.Random(1)
    config = destination("reading", ports[0], "original") + destination("vault", ports[1])
    with peers.pacs(ports[1]) as vault, peers.node(archive, config=config) as node:
        sender = threading.Thread(target=lambda: [node.send(*study(n)) for n in range(3)])
        sender.start()
        while sender.is_alive() or len(vault) < 6:
            assert findings(archive=archive, read_data=True) == []
        wait_for(lambda: sum(bool(e["delivered_at"]) for e in node.query(DELIVERIES)) == 6)
        results = node.files()
        kept, posted = (sorted(archive.glob(f".daic/{e}")) for e in ("originals/*/*", "outbox/*"))
        assert len(results) == len(kept) == len(posted) == 6

        with closing(Ledger(Archive(archive).ledger)) as ledger:
            assert float(ledger.setting("scrubbed_at")) > 0

            def named():
                survey = Survey(Archive(archive), ledger, None, Reader(100))
                return [archive / each.path for each in survey.everything()]

            for file in results + kept + posted:
                sound = file.read_bytes()
                for at in (0, -1, draw.randrange(len(sound))):
                    flip(file, at, draw.randrange(8))
                    assert named() == [file]
                    file.write_bytes(sound)
                file.rename(tmp_path / "away")
                assert named() == [file]
                (tmp_path / "away").rename(file)
                (stray := file.with_name("stray")).write_bytes(sound)
                assert named() == [stray]
                stray.unlink()

        rows, delivered = node.rows(), {e: e.read_bytes() for e in results}
        original = [Archive(archive).original(row["source_sha256"]) for row in rows]
        flip(archive / rows[0]["path"])
        (archive / rows[1]["path"]).unlink()
        flip(original[2])
        lost = [e for e in node.query(DELIVERIES) if e["kind"] == "original"][3:5]
        for each in lost:
            flip(archive / each["path"])
        flip(original[4])
        assert outcomes(findings(archive=archive, read_data=True, repair=True)) == [
            ("original_damaged", False),
            ("original_damaged", True),
            ("outbox_damaged", False),
            ("outbox_damaged", True),
            ("result_damaged", True),
            ("result_missing", True),
        ]
        assert original[4].exists() and (archive / lost[1]["path"]).exists()
        assert {e: e.read_bytes() for e in node.files()} == delivered

        flip(archive / rows[5]["path"])
        node.reload(f"scrub_days = 0.00001\n{config}")
        wait_for(lambda: node.rows()[5]["flag_code"] == "result_damaged")
        found = findings(archive=archive, read_data=True, repair=True, remote=True)
        assert outcomes(found) == [
            ("original_damaged", False),
            ("outbox_damaged", False),
            ("remote_unknown", False),  # It answers no query.
            ("result_damaged", True),
        ]
        assert [bool(row["flag"]) for row in node.rows()] == [False] * 4 + [True, False]
        assert len(vault) == 6
        node.stop()

    if os.geteuid() == 0:
        for each in (archive, *archive.rglob("*")):
            os.chown(each, 4321, 4321)
        shutil.rmtree((archive / rows[0]["path"]).parents[1])
        findings(archive=archive, repair=True)
        assert {each.stat().st_uid for each in archive.rglob("*")} == {4321}
        node.daic("restore", "--study", "1.8.1")
        assert {each.stat().st_uid for each in archive.rglob("*")} == {4321}
