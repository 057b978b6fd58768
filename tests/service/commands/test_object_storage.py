"""Packs in S3, through the node, a migration, `check` and `erase`."""

import os
import shutil
from contextlib import closing
from datetime import UTC, datetime, timedelta
from http.client import HTTPConnection

import numpy as np
import pydicom
import pytest

from tests.support import peers
from tests.support.hospital import by_uid, in_folder, load, orthanc, rest, steady, web_server
from tests.support.images import slices
from tests.support.s3_server import s3_server
from tests.support.tools import DAIC, background, daic, records, wait_for

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def s3():
    with s3_server() as server:
        yield server


class Relay:
    """In front of S3. `fault(method, body)` gives the body to pass on, or None to fail."""

    def __init__(self, s3):
        self.host, self.fault = s3.url.removeprefix("http://"), lambda method, body: body

    def __call__(self, method, path, headers, body):
        if (body := self.fault(method, body)) is None:
            return 500, "application/xml", b"<Error><Code>InternalError</Code></Error>"
        passed = {k: v for k, v in headers.items() if "checksum" not in k.lower() and k != "Expect"}
        with closing(HTTPConnection(self.host)) as line:
            line.request(method, path, body, passed)
            got = line.getresponse()
            kept = {
                k: v for k, v in got.getheaders() if k.lower() not in ("content-type", "connection")
            }
            return got.status, "application/xml", got.read(), kept


def codes(*arguments, status=1):
    return {each["code"] for each in records("check", *arguments, status=status)}


def test_a_migration_loses_no_original_to_a_bad_upload_and_undoes_from_s3(
    s3, tmp_path, monkeypatch
):
    sources, bucket, state = slices(2), s3.bucket(), ("--state", tmp_path / "s")
    purge = ("migrate", "--purge", "--keep-days", 0, "--packs", f"s3://{bucket}/cold", *state)
    with orthanc(tmp_path / "o") as (web, _), web_server(relay := Relay(s3)) as url:
        load(web, sources)
        steady(web)
        daic("migrate", rest(web), "--replace", *state)
        monkeypatch.setenv("AWS_ENDPOINT_URL", url)
        for fault in (
            lambda method, body: None if method == "PUT" else body,
            lambda method, body: body[:99] + bytes([body[99] ^ 1]) + body[100:] if body else body,
        ):
            relay.fault = fault
            assert "keeps its originals" in daic(*purge, status=1).stderr
            assert in_folder(tmp_path / "s/originals") == by_uid(sources)
        # Each run is killed one request later than the last, until one reaches its end.
        for last in range(99):
            seen = []

            def kill(method, body, seen=seen, last=last):
                seen.append(method)
                if len(seen) > last and process.poll() is None:
                    process.kill()
                return body

            relay.fault = kill
            with background([*DAIC, *purge]) as process:
                if process.wait() == 0:
                    break
            assert in_folder(tmp_path / "s/originals") == by_uid(sources)
        assert last > 3 and not in_folder(tmp_path / "s")
        relay.fault = lambda method, body: None
        assert codes(*state) == {"pack_unknown"}
        monkeypatch.undo()
        assert not codes(*state, "--read-data", status=0)

        (key,) = s3.keys(bucket)
        s3.freeze(bucket, key)
        assert not codes(*state, status=0) and codes(*state, "--read-data") == {"pack_frozen"}
        assert "must be thawed" in daic("migrate", "--undo", *state, status=1).stderr
        s3.thaw(bucket, key)
        moved = {"Bucket": s3.bucket(), "Key": key.replace("cold", "new")}
        s3.client.put_object(
            **moved, Body=s3.client.get_object(Bucket=bucket, Key=key)["Body"].read()
        )
        s3.client.delete_object(Bucket=bucket, Key=key)
        assert "--packs" in daic("migrate", "--undo", *state, status=1).stderr
        new = ("--packs", f"s3://{moved['Bucket']}/new")
        assert "2 repaired" in daic("check", *state, "--repair", *new, status=1).stderr
        daic("migrate", "--undo", *state)
        assert peers.held_by(web) == by_uid(sources)


def test_a_node_packs_to_s3_restores_from_it_and_erases_every_version(s3, tmp_path):
    bucket, archive = s3.bucket(ObjectLockEnabledForBucket=True), tmp_path / "a"
    studies = [slices(2, StudyInstanceUID=f"1.{n}", SeriesInstanceUID=f"1.{n}.1") for n in range(3)]
    with peers.node(archive, config=f'keep_days = 0\npacks = "s3://{bucket}/cold"') as node:
        node.send(*(each for study in studies for each in study))
        wait_for(lambda: all(row["pack"] for row in node.settled()) and len(node.rows()) == 6)
        wait_for(lambda: not any(e.is_file() for e in (archive / ".daic").glob("originals/*/*")))
        node.daic("restore", "--study", "1.0")
        back = by_uid(map(pydicom.dcmread, (archive / "1.0").rglob("*.dcm")))
        for each in studies[0]:
            np.testing.assert_array_equal(back[each.SOPInstanceUID].pixel_array, each.pixel_array)
        assert (
            "can be listed"
            in daic("doctor", "--config", tmp_path / "node.toml", "--archive", archive).stdout
        )
        node.stop()
    where = ("--archive", archive)
    assert f"s3://{bucket}/cold" in daic("backup", *where, "-o", tmp_path / "backup").stderr

    held = {"Bucket": bucket, "Key": next(e for e in s3.keys(bucket) if "/1.1.1-" in e)}
    s3.client.put_object(**held, Body=s3.client.get_object(**held)["Body"].read())
    until = datetime.now(UTC) + timedelta(2)
    lock = {"Mode": "GOVERNANCE", "RetainUntilDate": until}
    s3.client.put_object_retention(**held, Retention=lock)
    said = daic("erase", *where, "--study", "1.1", "--yes", status=2).stderr
    assert f"object lock, and cannot be deleted before {until:%Y-%m-%d}" in said
    lock["RetainUntilDate"] = datetime(2000, 1, 1, tzinfo=UTC)
    s3.client.put_object_retention(**held, Retention=lock, BypassGovernanceRetention=True)
    s3.client.create_multipart_upload(**held)
    daic("erase", *where, "--study", "1.1", "--yes")
    assert held["Key"] not in s3.keys(bucket)
    assert "Uploads" not in s3.client.list_multipart_uploads(Bucket=bucket)

    (cold := tmp_path / "cold").mkdir()
    for key in s3.keys(bucket):
        with (cold / os.path.split(key)[1]).open("wb") as file:
            shutil.copyfileobj(s3.client.get_object(Bucket=bucket, Key=key)["Body"], file)
        s3.client.delete_object(Bucket=bucket, Key=key)
    assert codes(*where) == {"pack_missing"}
    assert "0 not recovered" in daic("check", *where, "--repair", "--packs", cold, status=1).stderr
    daic("restore", *where, "--study", "1.2")
    assert not codes(*where, "--read-data", status=0)
