"""Makes v1/ with commit 29f4bce. The images are drawn, and every score is scripted.

    python tests/released/make_fixtures.py CHECKOUT

v1/ stands for what users already have, so never make it again to get a test to pass. A new
format gets a folder of its own.
"""

if __name__ == "__main__":
    from checkout import run_in_checkout

    run_in_checkout("make_fixtures")

import csv
import json
import shutil
import socket
import tomllib
from pathlib import Path

import numpy as np
import pydicom
from pydicom import uid

import daic
from tests.released import stored
from tests.support import images, peers, ratings, tools

POLICY = """\
version = 1
name = "site"
codec = ["jpeg2000"]
lossless_codec = "jpeg-ls"
assume_body_part = "head"
tissue_aware = false
windows = [
    { name = "brain", center = 40, width = 80 },
    { name = "subdural", center = 70, width = 200, judged_as = "brain" },
]

[guards]
min_posterior = 0.96
max_error = 7
max_ratio = 12
min_saving = 0.05
metrics = [{ metric = "psnr", window = "brain", min = 35 }, { metric = "mse", max = 30 }]

[encoding]
tissue_strength = 0.5
levels = 4
block_size = 32

# The drawn studies are of 2020, so neither rule on age can change its mind.
[[rules]]
name = "recent"
match = { max_age_days = 90 }
action = "unchanged"

[[rules]]
name = "old and thin"
match = { modality = "CT", min_age_days = 365, max_slice_thickness = 1.0 }
action = "lossless"

[[rules]]
name = "own model"
match = { sender = ["CT_ER"], body_part = "head" }
model = "model.json"
codec = "jpeg"
guards = { max_ratio = 6, metrics = [] }
"""
NODE = """\
version = 1
archive = "archive"
host = "127.0.0.1"
port = 11112
ae_title = "SITE_NODE"
forward = "PACS@127.0.0.1:11113"
policy = "site.toml"
http_port = 8080
settle = 0.2
keep_days = 45
jobs = 1

[access]
titles = ["SCANNER", "CT_ER"]
addresses = ["127.0.0.0/8"]

[limits]
associations = 4
object_mb = 0.1
idle_seconds = 60
min_free_mb = 1
"""
DESIGN = """\
slices = 2
codecs = ["jpeg2000"]
levels = [1, 4]
repeats = 0.2

[[windows]]
name = "brain"
center = 40
width = 80
criteria = ["Ventricles", "Grey and white matter"]
"""
SHAPE = (96, 96)


def drawn(series, count):
    """A series in a study of its own."""
    return [
        images.ct(
            images.head(10 * series + n, SHAPE),
            StudyInstanceUID=f"2.25.{series}",
            SeriesInstanceUID=f"2.25.{series}.1",
            SOPInstanceUID=f"2.25.{series}.1.{n + 1}",
            FrameOfReferenceUID=f"2.25.{series}.2",
            InstanceNumber=n + 1,
            ImagePositionPatient=[0, 0, 5 * n],
        )
        for n in range(count)
    ]


def make_batch(folder):
    first, second = drawn(1, 3), drawn(2, 2)
    other = images.image(images.head(9, (48, 48)))
    for disc, datasets in {"disc1": [*first[:2], other], "disc2": [first[2], *second]}.items():
        for n, dataset in enumerate(datasets):
            images.save(dataset, folder / f"input/{disc}/{n}.dcm")
    # A file in the way of the second folder stops the run half way, at the same place each time.
    (folder / "output").mkdir()
    (folder / "output/disc2").touch()
    found = tools.records("compress", folder / "input", "-o", folder / "output", status=1)
    (folder / "output/disc2").unlink()
    stored.move_sources(folder / "output/.daic/journal.sqlite", bytes(folder), stored.PLACEHOLDER)
    finished = {
        str(Path(each.pop("output")).relative_to(folder / "output")): each
        for each in found
        if each["output"]
    }
    assert sorted(each["action"] for each in finished.values()) == ["lossless", "lossy", "lossy"]
    return {
        name: {key: value for key, value in record.items() if key not in ("source", "resumed")}
        for name, record in finished.items()
    }


def make_model(folder, scratch):
    table = ratings.write_table(scratch / "ratings.csv", ratings.scripted_rows(scratch))
    tools.daic("train", table, "-o", folder / "model.json", "--credit", "Scripted scores")
    policy = daic.Policy(model=folder / "model.json", codec="jpeg")
    pixels = pydicom.dcmread(folder / "input/disc1/0.dcm").pixel_array
    judged = {step: daic.assess(pixels, pixels // step * step, policy) for step in (2, 6, 24)}
    keys = ("accepted", "verdict", "posterior", "margin")
    return {
        "id": policy.model.id,
        "judged": {step: {key: getattr(a, key) for key in keys} for step, a in judged.items()},
    }


def make_policy(folder):
    (folder / "site.toml").write_text(POLICY)
    policy = daic.Policy.load(folder / "site.toml")
    values = tomllib.loads(policy.to_toml().replace(f"{folder}/", ""))
    return {"id": policy.id, "values": values}


def make_archive(folder):
    (folder / "node.toml").write_text(NODE)
    names = ("retained", "restored", "queued", "waiting", "protected")
    sent = {name: drawn(n, 1 if name == "protected" else 2) for n, name in enumerate(names, 3)}
    twins = [
        images.image(np.full((16, 16), n, np.uint8), SOPInstanceUID="2.25.9.1.1") for n in (1, 2)
    ]
    archive, port = folder / "archive", tools.free_port()
    kinds = (uid.CTImageStorage, uid.SecondaryCaptureImageStorage)
    with (
        peers.scp(port, lambda event: 0, [(kind, uid.AllTransferSyntaxes) for kind in kinds]),
        stored.stored_node(folder, port) as (node, _),
    ):
        assert set(node.send(*sent["retained"], *sent["restored"], *twins)) == {0}
        node.delivered()
        series = sent["restored"][0].SeriesInstanceUID
        tools.daic("restore", "--archive", archive, "--series", series)
        node.delivered()
        node.stop()
    with socket.socket() as down:
        down.bind(("127.0.0.1", 0))
        with stored.stored_node(folder, down.getsockname()[1]) as (node, _):
            assert set(node.send(*sent["queued"])) == {0}
            failed = "SELECT 1 FROM deliveries WHERE error IS NOT NULL AND delivered_at IS NULL"
            tools.wait_for(lambda: len(node.query(failed)) == 2)
            node.stop()
        with stored.stored_node(folder, down.getsockname()[1], "--settle", 3600) as (node, _):
            key_image = images.referrer(sent["protected"][0])
            assert set(node.send(*sent["waiting"], *sent["protected"], key_image)) == {0}
            tools.wait_for(lambda: len(node.rows()) == 12)
            node.stop()
    assert [row["action"] for row in node.rows()].count("lossy") == 6
    (status,) = tools.records("status", "--archive", archive)
    for name in ("running.toml", "node.log", "archive/.daic/lock"):
        (folder / name).unlink()
    return {
        "status": {k: v for k, v in status.items() if k not in ("free_bytes", "recent")}
        | {"oldest_queued_seconds": None},
        "pixels": {
            name: {each.SOPInstanceUID: stored.pixel_digest(each.pixel_array) for each in datasets}
            for name, datasets in sent.items()
        },
        "key_image": key_image.SOPInstanceUID,
    }


def make_study(folder, scratch):
    """The first reader stops in the middle of their fourth image, and the second has not begun."""
    (scratch / "study.toml").write_text(DESIGN)
    study = folder / "study"
    tools.daic("study", "create", folder / "input", "-o", study, "--config", scratch / "study.toml")
    with stored.database(study / "study.sqlite") as db:
        tokens = dict(db.execute("SELECT name, token FROM readers"))
        steps = db.execute(
            "SELECT position, kind, image, level FROM steps LEFT JOIN images ON image = file "
            "WHERE reader = 'r1' ORDER BY position"
        ).fetchall()
    stop = [step for step in steps if step[1] == "rated"][3]
    link = f"/r/{tokens['r1']}"
    with stored.stored_study(folder) as client:
        for position, kind, _, level in steps[: stop[0] + 1]:
            scores = {1: (2, 3), 4: (5, None)}.get(level, (1, 2)) if kind == "rated" else ()
            for criterion, score in enumerate(scores[:1] if position == stop[0] else scores):
                answer = {"position": position, "criterion": criterion, "score": score}
                client.post(f"{link}/answer", json=answer).raise_for_status()
            if position < stop[0]:
                client.post(f"{link}/next", json={"position": position}).raise_for_status()
    tools.daic("study", "export", study)
    with (study / "ratings.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    (study / "ratings.csv").unlink()
    return {"tokens": tokens, "position": stop[0], "image": stop[2], "ratings": rows}


def main():
    scratch = Path.cwd()
    (folder := scratch / "v1").mkdir()
    expected = {
        "batch": make_batch(folder),
        "model": make_model(folder, scratch),
        "policy": make_policy(folder),
        "archive": make_archive(folder),
        "study": make_study(folder, scratch),
    }
    (folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
    (folder / ".gitattributes").write_text("* -text\n")
    for path in folder.rglob("*.sqlite"):
        # This wipes the old paths from free pages, and closing folds the write-ahead log in.
        with stored.database(path) as db:
            db.execute("VACUUM")
    for name, data in {p: p.read_bytes() for p in folder.rglob("*") if p.is_file()}.items():
        assert bytes(scratch) not in data and not name.name.endswith(("-wal", "-shm")), name
    shutil.rmtree(stored.V1, ignore_errors=True)
    shutil.copytree(folder, stored.V1)
