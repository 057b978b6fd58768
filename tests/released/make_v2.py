"""Makes v2/ with commit 21815a8. The images are drawn, and every answer is scripted.

    python tests/released/make_v2.py CHECKOUT

It needs Orthanc. v2/ stands for what users already have, so never make it again to get a test to
pass.
"""

if __name__ == "__main__":
    from checkout import run_in_checkout

    run_in_checkout("make_v2")

import hashlib
import json
import select
import shutil
import socket
import socketserver
import threading
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from tests.released import stored, stored_v2
from tests.released.make_fixtures import drawn
from tests.support import images, peers, tools

POLICY = """\
version = 1
name = "site"

# The drawn studies are of 2020, so this holds until 2102.
[[rules]]
name = "recent"
match = { sender = "CT_ER", max_age_days = 30000 }
action = "lossless"
"""
NODE = """\
version = 1
archive = "archive"
port = 11112
http_port = 8080
policy = "site.toml"
commit_to = ["SCANNER@127.0.0.1:11115"]
settle = 0.2
keep_days = 45
packs = "packs"
review_hours = "always"
hold_after = 2
longest_retry_seconds = 0.5
log = "json"
jobs = 1

[limits]
min_free_mb = 1

[[destinations]]
name = "reading"
address = "PACS@127.0.0.1:11113"
send = "original"
match = { modality = "CT" }
commitment = false

[[destinations]]
name = "long-term"
address = "VNA@127.0.0.1:11114"
send = "result"
commitment = true
withdraw = "iocm"
final_only = true
"""


def picture(study, series):
    """It stays lossless."""
    return images.image(
        images.head(study, (48, 48)),
        StudyInstanceUID=f"2.25.{study}",
        SeriesInstanceUID=f"2.25.{study}.{series}",
        SOPInstanceUID=f"2.25.{study}.{series}.1",
    )


def checksums(files):
    return {name: hashlib.sha256(data).hexdigest() for name, data in files.items()}


def make_batch(folder):
    """The second disc comes after the run: a late slice, and what the key image refers to."""
    first, (protected,) = drawn(1, 3), drawn(2, 1)
    for n, each in enumerate([*first[:2], picture(1, 3), images.referrer(protected)]):
        images.save(each, folder / f"input/disc1/{n}.dcm")
    found = tools.records("compress", folder / "input", "-o", folder / "output", "-j", 1)
    for n, each in enumerate([first[2], protected]):
        images.save(each, folder / f"input/disc2/{n}.dcm")
    stored.move_sources(folder / "output/.daic/journal.sqlite", bytes(folder), stored.PLACEHOLDER)
    assert sorted(each["action"] for each in found) == ["lossless", "lossy", "lossy", "unchanged"]
    return {
        each["output"].removeprefix(f"{folder}/output/"): {
            key: value for key, value in each.items() if key not in ("source", "output", "resumed")
        }
        for each in found
    }


def make_packs(folder):
    source = folder.with_name("unpacked")
    # Slices that differ little, so that the wavelet across them is chosen.
    for n, each in enumerate(drawn(1, 8)):
        pixels = images.head(0, (96, 96)) + images.grain(n, (96, 96), 0.5).round().astype("<i2")
        images.save(images.changed(each, PixelData=pixels.tobytes()), source / f"ct/{n}.dcm")
    images.save(picture(1, 3), source / "picture.dcm")
    colour = np.arange(768, dtype=np.uint8).reshape(16, 16, 3)
    images.save(images.image(colour, photometric="RGB"), source / "colour.dcm")
    (source / "notes.txt").write_text("No image.\n")
    tools.daic("pack", source, "-o", folder / "packs", "-j", 1)
    return checksums(tools.tree(source))


def make_node(folder):
    """Each study is left in one state, for which it is named."""
    (folder / "node.toml").write_text(NODE)
    (folder / "site.toml").write_text(POLICY)
    names = ("packed", "kept", "deferred", "held", "uncommitted", "queued")
    sent = {name: drawn(n, 2) for n, name in enumerate(names, 1)} | {"promised": [picture(7, 1)]}
    sent["promised"][0].StudyDate = "19300101"  # Or the rule on age would defer it too.
    studies = {name: datasets[0].StudyInstanceUID for name, datasets in sent.items()}
    site, archive, left = stored_v2.Site(folder), folder / "archive", {}

    def send(name, *lines, **options):
        assert set(node.send(*sent[name], **options)) == {0}
        left.update({(target, studies[name], state): 2 for target, state in lines})
        node.settled()
        tools.wait_for(lambda: stored_v2.queue(archive) == left, 30)

    with site.running("--keep-days", 0) as (node, _):
        send("packed")
        tools.wait_for(lambda: all(row["pack"] for row in node.rows()))
        node.stop()
    with site.running() as (node, _):
        send("kept")
        send("promised")
        site.scanner.ask(sent["promised"])
        tools.wait_for(lambda: site.scanner.confirmed)
        send("deferred", ("long-term", "deferred"), title="CT_ER")
        site.long_term.refuses = studies["held"]
        send("held", ("long-term", "held"))
        site.long_term.answers, before = False, len(site.long_term.asked)
        send("uncommitted", ("long-term", "uncommitted"))
        tools.wait_for(lambda: len(site.long_term.asked) == before + 2)
        node.stop()
    with site.running(peers_up=False) as (node, _):
        send("queued", ("reading", "queued"), ("long-term", "queued"))
        site.scanner.ask(sent["queued"])
        node.stop()

    rows = node.rows()
    assert [row["action"] for row in rows].count("lossy") == 10
    assert sum(row["committed"] for row in rows) == len(node.query("SELECT 1 FROM requests")) == 1
    assert len(list((archive / ".daic/outbox").iterdir())) == 2
    neutral = {
        f"127.0.0.1:{site.ports[name]}": f"127.0.0.1:{port}"
        for name, port in stored_v2.PORTS.items()
    }
    neutral[str(folder)] = stored_v2.PLACEHOLDER
    stored_v2.replace_text(archive / ".daic/ledger.sqlite", neutral)
    found = {
        "status": stored_v2.timeless(node.status()),
        "queue": stored_v2.timeless(tools.records("queue", "--archive", archive)),
        "studies": studies,
        "pixels": {name: stored.digests(datasets) for name, datasets in sent.items()},
        "results": {
            name: stored.digests(map(images.read, tools.tree(archive / study).values()))
            for name, study in studies.items()
        },
    }
    for name in ("running.toml", "node.log", "archive/.daic/lock"):
        (folder / name).unlink()
    return found


@contextmanager
def relay(port, is_time):
    """Yields a port that leads to this one until `is_time`, and an event that is set then."""
    reached, over = threading.Event(), threading.Event()

    class Relay(socketserver.BaseRequestHandler):
        def handle(self):
            with suppress(OSError), socket.create_connection(("127.0.0.1", port)) as inner:
                other = {self.request: inner, inner: self.request}
                while data := (ready := select.select(other, [], [])[0][0]).recv(1 << 20):
                    if ready is self.request and is_time():
                        reached.set()
                        over.wait()
                        return
                    other[ready].sendall(data)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Relay) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield server.server_address[1], reached
        finally:
            over.set()
            server.shutdown()


def make_migration(folder, sources, *, killed):
    """A killed one stops as soon as the first original has been deleted."""
    state = folder / "state"
    (folder / "held").mkdir(parents=True)
    with peers.orthanc(Path.cwd() / f"orthanc-{folder.name}", StableAge=1) as (web, _):
        ids = {web.post("/instances", content=images.to_bytes(e)).json()["ID"] for e in sources}
        originals, address = stored_v2.files_in(web), str(web.base_url).rstrip("/")
        flags = ("--replace", "--state", state, "-j", 1)
        if killed:

            def one_is_gone():
                return ids - set(web.get("/instances").json())

            with relay(web.base_url.port, one_is_gone) as (port, reached):
                named = f"http://127.0.0.1:{port}"
                with tools.background([*tools.DAIC, "migrate", f"orthanc+{named}", *flags]):
                    assert reached.wait(200)
        else:
            tools.daic("migrate", f"orthanc+{(named := address)}", *flags)
            purge = ("--purge", "--keep-days", 0, "--packs", folder / "packs")
            tools.daic("migrate", *purge, "--state", state, "--study", sources[-1].StudyInstanceUID)
        for name, data in stored_v2.files_in(web).items():
            (folder / f"held/{name}.dcm").write_bytes(data)

        # How the released code carries on, from a copy.
        copy = shutil.copytree(state, Path.cwd() / f"state-{folder.name}")
        stored_v2.replace_text(copy / "migration.sqlite", {named: address})
        tools.daic("migrate", f"orthanc+{address}", "--replace", "--state", copy, "-j", 1)
        results = stored.digests(peers.held_by(web).values())
    neutral = {named: stored_v2.ORTHANC, str(folder): stored_v2.PLACEHOLDER}
    stored_v2.replace_text(state / "migration.sqlite", neutral)
    (state / "lock").unlink()
    return {"originals": checksums(originals), "results": results}


def make_migrations(folder):
    """Series are changed in the order of their UIDs, so the picture is last or first."""
    plans = {
        "finished": [*drawn(1, 2), picture(1, 3), *drawn(2, 2)],
        "killed-while-deleting": [*drawn(1, 2), picture(1, 3)],
        "killed-with-a-stand-in": [*drawn(1, 2), picture(1, 0)],
    }
    return {
        name: make_migration(folder / name, sources, killed=name != "finished")
        for name, sources in plans.items()
    }


def make_trial(folder):
    """The first reader has finished. The second has answered half, and not left the last."""
    study, scans = folder / "study", folder.with_name("scans")
    for n, each in enumerate(drawn(1, 8)):
        images.save(each, scans / f"{n}.dcm")
    design = ("--task", "detect", "--slices", 6, "--readers", 2)
    tools.daic("study", "create", scans, "-o", study, *design)
    with stored.database(study / "trial.sqlite") as db:
        tokens = dict(db.execute("SELECT name, token FROM readers"))
        lesions = db.execute("SELECT subject, x, y FROM lesions").fetchall()
        steps = "SELECT position, kind, subject, first FROM steps WHERE reader = ? ORDER BY 1"
        plans = {name: db.execute(steps, (name,)).fetchall()[:-1] for name in tokens}

    def scripted(position, kind, subject, file):
        marks = [[x, y, 2 + position % 4] for each, x, y in lesions if each == subject]
        marks += [[4, 4, 1 + position % 5]] * (position % 3 == 0)
        return position, None if subject is None else {"marks": marks}

    answers = {name: [scripted(*step) for step in plan] for name, plan in plans.items()}
    later = plans["r2"][[step[1] for step in plans["r2"]].index("halfway") :]
    stop, _, _, file = next(step for step in later if (scripted(*step)[1] or {}).get("marks"))
    saved = answers["r2"][stop][1]
    with stored.stored_study(folder) as client:
        stored_v2.carry_out(client, tokens["r1"], answers["r1"])
        stored_v2.carry_out(client, tokens["r2"], answers["r2"][:stop])
        link = f"/r/{tokens['r2']}"
        client.post(f"{link}/answer", json={"position": stop} | saved).raise_for_status()
        values = client.get(f"{link}/values/{stop}/0").content
    assert values == np.load(study / file)["values"].astype("<f4").tobytes()

    # How the released code carries on, from a copy.
    copy = shutil.copytree(folder, folder.with_name("finished-trial"))
    rest = [(stop, None), *answers["r2"][stop + 1 :]]
    with stored.stored_study(copy) as client:
        stored_v2.carry_out(client, tokens["r2"], rest)
    tools.daic("study", "export", copy / "study")
    return {
        "token": tokens["r2"],
        "position": stop,
        "saved": saved,
        "values": hashlib.sha256(values).hexdigest(),
        "rest": rest,
        "answers": (copy / "study/answers.csv").read_text("utf-8-sig").splitlines(),
        "report": tools.records("study", "report", copy / "study")[0],
    }


def main():
    scratch = Path.cwd()
    makers = {
        "trial": make_trial,
        "node": make_node,
        "migration": make_migrations,
        "batch": make_batch,
        "packs": make_packs,
    }
    for name, make in makers.items():
        # A part that is there has been released.
        if (stored_v2.V2 / name).exists():
            continue
        (folder := scratch / name).mkdir()
        (folder / "expected.json").write_text(json.dumps(make(folder), indent=1) + "\n")
        for path in folder.rglob("*.sqlite"):
            # This wipes the old paths from free pages, and closing folds the write-ahead log in.
            with stored.database(path) as db:
                db.execute("VACUUM")
        for path in filter(Path.is_file, folder.rglob("*")):
            assert bytes(scratch) not in path.read_bytes(), path
            assert not path.name.endswith(("-wal", "-shm")), path
        shutil.copytree(folder, stored_v2.V2 / name)
    (stored_v2.V2 / ".gitattributes").write_text("* -text\n")
