"""`daic erase`, for a node and for a migration."""

import gzip
import io
import json
import shutil
from contextlib import contextmanager, nullcontext
from pathlib import Path

import pytest

from daic.packs.reader import Pack
from daic.packs.writer import write_pack
from daic_service.commands.backup import backup
from daic_service.commands.check import check
from daic_service.commands.erase import erase
from daic_service.migration.command import migrate
from daic_service.node.erasure.pause import paused
from daic_service.node.folders import Archive
from daic_service.node.receive.identity import patient_digest
from daic_service.originals.erasing import remove_from_packs
from daic_service.originals.erasures import Erasure
from tests.simulation.faults import Fault
from tests.simulation.process import Process
from tests.simulation.running_node import RunningNode, hand_in
from tests.simulation.world import World
from tests.support import peers
from tests.support.images import ct, head, to_bytes
from tests.support.tools import free_port

GONE, STAYS = "1.2.777001", "1.2.777002"
TRACES = ("Erasmus", "ID-GONE", GONE, patient_digest("ID-GONE"))


def scan(study, number=1, **more):
    patient = ("ID-GONE", "Erasmus^E") if study == GONE else ("ID-STAYS", "Stays^S")
    values = {"PatientID": patient[0], "PatientName": patient[1], "AccessionNumber": study[-4:]}
    uids = {"SeriesInstanceUID": f"{study}.1", "SOPInstanceUID": f"{study}.1.{number}"}
    return ct(head(number, (48, 48)), StudyInstanceUID=study, **uids, **values | more)


def traces(*folders, words=TRACES):
    """The files that have one of the words, in their name or unpacked."""
    found = []
    for path in (each for folder in folders for each in folder.rglob("*")):
        data = path.read_bytes() if path.is_file() else b""
        if path.suffix == ".gz":
            data = gzip.decompress(data)
        elif path.suffix == ".zip":
            with Pack(path) as pack:
                data = b"".join(b"".join(pack._content(n)) for n in range(len(pack.manifest.files)))
        found += [(path, e) for e in words if e.encode() in data or e in path.name]
    return found


class Site:
    def __init__(self, world):
        self.world, self.root, self.packs = world, world.disk.root, world.folder / "packs"
        self.node = None

    def run(self, command, status=0, fault=None, **options):
        with self.world.running(fault) as run:
            command(**options)
        if run.killed:
            self.stop()
            self.world.bury()
        assert run.killed or run.status == status, run.said
        return run

    def erase(self, status=0, fault=None, **options):
        return self.run(erase, status, fault, **{"archive": self.root, "yes": True} | options)

    def serve(self, *datasets, **more):
        """Its only destination takes everything at once."""
        to = {"name": "vault", "address": "VAULT@127.0.0.1:9", "commitment": False}
        settings = {"archive": self.root, "settle": 0, "destinations": [to]} | more
        self.node = self.node or RunningNode(settings, None)
        for each in datasets:
            hand_in(self.root, to_bytes(each))
        return self.node.drain()

    def stop(self):
        if self.node:
            self.node.close()
        self.node = None

    def studies(self):
        return set(self.node.ledger.erasing.studies())


@contextmanager
def new_site():
    with Process() as process:
        site = Site(World(process, None, overwrites=False, knowledge="hidden"))
        try:
            yield site
        finally:
            site.stop()
            site.world.close()


@pytest.fixture
def site():
    with new_site() as made:
        yield made


def test_a_patient_goes_from_every_place_and_an_older_ledger_brings_nothing_back(site):
    site.packs = site.root / "packs"  # So that the backup has them too.
    site.serve(scan(GONE), scan(GONE, 2), scan(STAYS), keep_days=0, packs=site.packs)
    site.serve(scan(GONE, PatientName="Erasmus^Corrected"))
    site.stop()
    state = site.root / ".daic"
    older = (state / "ledger.sqlite").read_bytes()
    site.serve()
    (state / "ledger.sqlite.format-2").write_bytes(older)
    for folder in ("incoming", "set-aside", "replacing/abc", "partial"):
        (state / folder).mkdir(parents=True, exist_ok=True)
        (state / folder / "1-x").write_bytes(to_bytes(scan(GONE, 3))[:-10])
    assert len(list(site.packs.glob("*.zip"))) == 2 and (site.root / "conflicts" / GONE).is_dir()

    site.run(backup, archive=site.root, output=site.world.folder / "backup")
    before = traces(site.world.folder)
    assert GONE in site.erase(patient_id=["ID-GONE"], dry_run=True).said
    assert traces(site.world.folder) == before
    said = site.erase(patient_id=["ID-GONE"]).said
    site.run(backup, archive=site.root, output=site.world.folder / "backup")
    assert Archive(site.world.folder / "backup").erasures.refuses(GONE)
    assert "copies at vault" in said and "ID-GONE" not in said
    assert traces(site.world.folder) == [] and traces(site.packs, words=["ID-STAYS"])
    assert json.loads((state / "erased/audit.log").read_text())["instances"] == 3
    site.run(check, archive=site.root)

    site.stop()
    (state / "ledger.sqlite").write_bytes(older)
    assert "Not recovered" not in site.run(check, 1, archive=site.root, repair=True).said
    site.serve(scan(GONE))
    assert site.studies() == {STAYS} and traces(site.world.folder) == []

    site.erase(study=[GONE], allow_again=True)
    site.serve(scan(GONE))
    assert site.studies() == {GONE, STAYS}


@pytest.mark.parametrize("nth", [1, 3, 6])
def test_after_a_kill_the_node_carries_on_and_the_same_command_finishes(site, nth):
    site.serve(scan(GONE), scan(STAYS))
    assert site.erase(fault=Fault("kill", "write", nth), accession=["7001"]).killed
    assert not site.serve(scan(STAYS, 2)).attention and site.studies() == {STAYS}
    site.erase(accession=["7001"])
    assert traces(site.root) == []
    site.run(check, archive=site.root)


def test_a_doubt_erases_nothing(site, monkeypatch):
    twin = {"PatientID": "ID-GONE", "AccessionNumber": "7001", "IssuerOfPatientID": "SOUTH"}
    site.serve(scan(GONE, IssuerOfPatientID="NORTH"), scan("1.3", **twin), scan(STAYS))
    site.serve(scan(STAYS, PatientID="ID-GONE"))
    monkeypatch.setattr("sys.stdin", io.StringIO("yes\n"))
    for words, options in [
        ("exactly one", {}),
        ("exactly one", {"study": [GONE, STAYS]}),
        ("empty", {"patient_id": [" "]}),
        ("no study here", {"patient_id": ["*"]}),
        ("no study here", {"study": ["1.2"]}),
        ("no terminal", {"study": [GONE], "yes": False}),
        ("NORTH, SOUTH", {"patient_id": ["ID-GONE"]}),
        ("more than one patient", {"accession": ["7001"]}),
        ("no erased study", {"study": [GONE], "allow_again": True}),
    ]:
        assert words in site.erase(2, **options).said
    monkeypatch.setattr("sys.stdin.isatty", lambda: True)
    monkeypatch.setattr("sys.stdin.readline", lambda: "\n")
    site.erase(1, study=[GONE], yes=False)
    assert site.studies() == {GONE, STAYS, "1.3"}
    assert f"{STAYS} is not erased" in site.erase(1, patient_id=["ID-GONE"], issuer="NORTH").said
    assert site.studies() == {STAYS, "1.3"}


def test_the_files_are_read_where_an_earlier_daic_kept_no_digest(site):
    site.serve(scan(GONE), scan(STAYS), keep_days=0, prune_days=0, packs=site.packs)
    site.serve()
    site.node.ledger._db.run("UPDATE instances SET patient = NULL, accession = NULL")
    assert not (site.root / GONE).exists()
    site.erase(patient_id=["ID-GONE"])
    assert site.studies() == {STAYS} and traces(site.world.folder) == []


def test_the_node_takes_no_step_during_an_erasure(site):
    site.serve()
    with paused(Archive(site.root)):
        site.serve(scan(STAYS))
        assert not site.studies()
    site.serve()
    assert site.studies() == {STAYS}


def test_a_shared_pack_keeps_its_name_and_its_other_patients(tmp_path):
    for study in (GONE, STAYS):
        (tmp_path / study).write_bytes(to_bytes(scan(study)))
    sources = [(tmp_path / each, f"{each}/1/1.dcm") for each in (GONE, STAYS)]
    packed = write_pack(sources, tmp_path / "packs", "other")
    remove_from_packs(Erasure(studies={GONE}, packs={str(packed.path)}), tmp_path)
    assert traces(tmp_path / "packs") == []
    with Pack(packed.path) as pack:
        assert pack.extract(0, tmp_path / "out").read_bytes() == (tmp_path / STAYS).read_bytes()


@pytest.mark.parametrize("packed", [False, True])
def test_a_patient_who_was_erased_from_the_pacs_no_longer_stops_a_purge(site, packed):
    def run(status=0, **job):
        return site.run(migrate, status, state=site.root, jobs=1, wait=2, keep_days=0, **job)

    server, database = site.world.server, site.root / "migration.sqlite"
    site.world.upload = nullcontext  # It knows only the images of the simulation.
    server.put(to_bytes(scan(GONE)))
    server.put(to_bytes(scan(STAYS)))
    run(source=site.world.address, replace=True)
    if packed:
        run(purge=True, packs=site.root / "packs")
    site.run(backup, state=site.root, output=site.world.folder / "backup")
    older = Path(shutil.copy(database, f"{database}.format-1")).read_bytes()
    for key in [key for key, data in server.files().items() if b"ID-GONE" in data]:
        server.remove(key)
    run(int(not packed), purge=True, dry_run=True)

    assert (
        site.world.address in site.erase(archive=None, state=site.root, patient_id=["ID-GONE"]).said
    )
    site.run(backup, state=site.root, output=site.world.folder / "backup")
    assert traces(site.world.folder) == []
    database.write_bytes(older)
    run(undo=True)
    run(purge=True, study=[GONE])
    assert not any(b"ID-GONE" in data for data in server.files().values())
    server.put(to_bytes(scan(GONE)))
    assert "was erased" in run(source=site.world.address, replace=True).said
    run(purge=True)
    assert traces(site.world.folder) == []


@pytest.mark.slow
def test_a_running_node_loses_its_queue_and_refuses_the_study_until_it_is_allowed(tmp_path):
    down = peers.destination("vault", free_port(), send="original")
    with peers.node(tmp_path / "a", config=down) as node:
        node.send(scan(GONE), scan(GONE, 2), scan(STAYS))
        node.daic("erase", "--patient-id", "ID-GONE", "--yes")
        assert node.send(scan(GONE), scan(STAYS, 2)) == [0x0124, 0]
        assert {row["study_uid"] for row in node.settled()} == {STAYS}
        node.daic("check")
        assert traces(node.archive) == []
        node.daic("erase", "--study", GONE, "--allow-again")
        assert node.send(scan(GONE)) == [0]
        assert {row["study_uid"] for row in node.settled()} == {GONE, STAYS}
    assert "held up" not in node.log.read_text()
