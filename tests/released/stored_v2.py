"""Sets up working copies of what 21815a8 stored, and the peers that these expect.

Only times, paths and addresses are put right, in the copy, and before daic has opened it.
"""

import json
import shutil
import threading
import time
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from pydicom import uid
from pynetdicom import AE, build_role, evt
from pynetdicom.sop_class import StorageCommitmentPushModel as COMMITMENT
from pynetdicom.sop_class import StorageCommitmentPushModelInstance as COMMITMENT_INSTANCE

from tests.released import stored
from tests.support import images, peers, tools

V2 = Path(__file__).with_name("v2")
PLACEHOLDER = stored.PLACEHOLDER.decode()
#: The ports that the stored settings and databases name. Nothing connects to them.
PORTS = {"node": 11112, "http": 8080, "PACS": 11113, "VNA": 11114, "SCANNER": 11115}
ORTHANC = "http://127.0.0.1:8042"
#: Well within the hour for which a request for commitment waits for its objects.
AGE = 600
_TIMES = {
    "objects": ("received_at", "archived_at", "kept_at", "next_try", "settled_at"),
    "deliveries": ("queued_at", "delivered_at", "next_try"),
    "targets": ("delivered_at", "next_try"),
    "requests": ("received_at", "next_try"),
}


def expected(part):
    return json.loads((V2 / part / "expected.json").read_text())


def replace_text(path, changes):
    """In every column of every table."""
    with stored.database(path) as db:
        columns = db.execute(
            "SELECT t.name, c.name FROM sqlite_master AS t, pragma_table_info(t.name) AS c "
            "WHERE t.type = 'table' AND c.type = 'TEXT'"
        ).fetchall()
        for table, name in columns:
            change = f"UPDATE {table} SET [{name}] = replace([{name}], ?1, ?2)"
            db.executemany(f"{change} WHERE instr([{name}], ?1)", changes.items())


def unpack(part, folder):
    return Path(shutil.copytree(V2 / part, folder))


def unpack_batch(folder):
    stored.relocate_journal(unpack("batch", folder))
    return folder


def unpack_node(folder):
    ledger = unpack("node", folder) / "archive/.daic/ledger.sqlite"
    replace_text(ledger, {PLACEHOLDER: str(folder)})
    with stored.database(ledger) as db:
        (newest,) = db.execute("SELECT max(received_at) FROM objects").fetchone()
        shift = time.time() - AGE - newest
        for table, columns in _TIMES.items():
            for each in columns:
                db.execute(f"UPDATE {table} SET {each} = {each} + ? WHERE {each}", (shift,))
    for name in ("incoming", "spool"):
        (ledger.parent / name).mkdir(exist_ok=True)
    return folder


def timeless(value):
    """A status or a queue, without what depends on the clock or the disk."""
    passing = ("since", "utc", "free_bytes", "recent", "attention")
    if isinstance(value, dict):
        kept = (key for key in value if key not in passing and not key.endswith("_seconds"))
        return {key: timeless(value[key]) for key in kept}
    return list(map(timeless, value)) if isinstance(value, list) else value


@dataclass
class Peer:
    """Stores, commits to whatever it is asked, and takes the node's answers on commitment."""

    title: str
    node_port: int
    port: int = field(default_factory=tools.free_port)
    #: The study whose objects it refuses.
    refuses: str | None = None
    #: False to take requests for commitment, and never answer them.
    answers: bool = True
    received: list = field(default_factory=list)
    #: The UIDs that it has been asked to commit to, and those that the node has committed to.
    asked: list = field(default_factory=list)
    confirmed: list = field(default_factory=list)

    @contextmanager
    def listening(self):
        entity = AE(self.title)
        kinds = uid.CTImageStorage, uid.SecondaryCaptureImageStorage
        for kind in (*kinds, uid.KeyObjectSelectionDocumentStorage):
            entity.add_supported_context(kind, uid.AllTransferSyntaxes)
        entity.add_supported_context(COMMITMENT, scu_role=True, scp_role=True)
        handlers = [
            (evt.EVT_C_STORE, self._store),
            (evt.EVT_N_ACTION, self._take_request),
            (evt.EVT_N_EVENT_REPORT, self._take_report),
        ]
        server = entity.start_server(("127.0.0.1", self.port), False, evt_handlers=handlers)
        try:
            yield
        finally:
            server.shutdown()

    def ask(self, datasets):
        wanted = [
            images.item(
                ReferencedSOPClassUID=each.SOPClassUID, ReferencedSOPInstanceUID=each.SOPInstanceUID
            )
            for each in datasets
        ]
        message = images.item(TransactionUID=uid.generate_uid(None), ReferencedSOPSequence=wanted)
        line = self._associate()
        status, _ = line.send_n_action(message, 1, COMMITMENT, COMMITMENT_INSTANCE)
        line.release()
        assert status.Status == 0

    def _associate(self, **options):
        contexts = [(COMMITMENT, uid.ImplicitVRLittleEndian)]
        return peers.associate(self.node_port, contexts, self.title, **options)

    def _store(self, event):
        dataset = images.read(event.encoded_dataset())
        if dataset.StudyInstanceUID == self.refuses:
            return 0xC000
        self.received.append(dataset)
        return 0

    def _take_request(self, event):
        self.asked += _uids_in(message := event.action_information)
        if self.answers:
            threading.Thread(target=self._report, args=[message], daemon=True).start()
        return 0, None

    def _report(self, message):
        tools.wait_for(lambda: tools.listening(self.node_port))
        line = self._associate(ext_neg=[build_role(COMMITMENT, scp_role=True)])
        if line.is_established:
            line.send_n_event_report(message, 1, COMMITMENT, COMMITMENT_INSTANCE)
            line.release()

    def _take_report(self, event):
        self.confirmed += _uids_in(event.event_information)
        return 0, None


def _uids_in(message):
    return [each.ReferencedSOPInstanceUID for each in message.get("ReferencedSOPSequence", [])]


class Site:
    """The node of `node.toml` and its three peers, each on a free port."""

    def __init__(self, folder):
        self.folder, port = folder, tools.free_port()
        self.peers = [Peer(title, port) for title in ("PACS", "VNA", "SCANNER")]
        self.reading, self.long_term, self.scanner = self.peers
        self.ports = {"node": port, "http": tools.free_port()}
        self.ports |= {each.title: each.port for each in self.peers}

    @contextmanager
    def running(self, *flags, peers_up=True):
        """Yields the node and its web client."""
        folder, ports = self.folder, self.ports
        text, log = (folder / "node.toml").read_text(), folder / "node.log"
        for name, port in PORTS.items():
            for form in ("= {}\n", ':{}"'):
                text = text.replace(form.format(port), form.format(ports[name]))
        (settings := folder / "running.toml").write_text(text)
        command = [*tools.DAIC, "serve", "--config", settings, *flags]
        with ExitStack() as stack:
            for each in self.peers if peers_up else ():
                stack.enter_context(each.listening())
            file = stack.enter_context(log.open("a"))
            process = stack.enter_context(
                tools.background(command, port=ports["node"], stderr=file)
            )
            client = stack.enter_context(peers.web(ports["http"]))
            yield peers.Node(folder / "archive", ports["node"], process, log), client
        assert "Traceback" not in log.read_text()


def queue(archive):
    """The number of objects that are outstanding, by destination, study and state."""
    lines = tools.records("queue", "--archive", archive)
    return {(each["target"], each["study_uid"], each["state"]): each["objects"] for each in lines}


@contextmanager
def migration(name, folder):
    """Yields a new Orthanc that holds what the old one held, and the state that goes with it."""
    state = unpack(f"migration/{name}", folder) / "state"
    with peers.orthanc(folder / "orthanc", StableAge=1) as (web, _):
        for file in sorted((folder / "held").iterdir()):
            web.post("/instances", content=file.read_bytes()).raise_for_status()
        changes = {ORTHANC: str(web.base_url).rstrip("/"), PLACEHOLDER: str(folder)}
        replace_text(state / "migration.sqlite", changes)
        yield web, state


def files_in(web):
    """The bytes of what an Orthanc holds, by UID."""
    files = (web.get(f"/instances/{each}/file").content for each in web.get("/instances").json())
    return {images.read(each).SOPInstanceUID: each for each in files}


def carry_out(client, token, steps):
    """Takes a reader through these positions, each with its answer or None."""
    for position, answer in steps:
        step = {"position": position}
        if answer is not None:
            client.post(f"/r/{token}/answer", json=step | answer).raise_for_status()
        client.post(f"/r/{token}/next", json=step).raise_for_status()
