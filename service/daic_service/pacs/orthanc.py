"""Orthanc, through its REST interface. Its plain lists are not held to LimitFindResults."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import quote

from httpx import Response

from daic.errors import UsageError
from daic.runtime.files import new_file
from daic_service.files.envelope import PLAIN, Decoder, Envelope
from daic_service.net.addresses import Caller, Service
from daic_service.net.errors import RefusedError, UnreachableError
from daic_service.net.http_client import CHUNK, Web, chunks_of, has_length
from daic_service.pacs.interface import Instance, Pace, Pacs, Storage
from daic_service.pacs.query import CutShortError, Found, Query, day_of

#: What Orthanc keeps up by itself, and lets no client write.
_OWN_METADATA = (
    *("CalledAET", "HttpUsername", "IndexInSeries", "MainDicomTagsSignature", "Origin"),
    *("PixelDataOffset", "PixelDataVR", "ReceptionDate", "RemoteAET", "RemoteIP"),
    *("SopClassUid", "TransferSyntax"),
)
_OWN_ATTACHMENTS = ("dicom", "dicom-as-json", "dicom-until-pixel-data")
_NO_ID = "-".join(["00000000"] * 5)
_PAGE = 200


class Orthanc(Pacs):
    lists_all = deletes = True

    def __init__(self, service: Service, caller: Caller, decoder: Decoder) -> None:
        self._web, self._decoder, self.retry = Web(service, caller), decoder, caller.retry
        #: Its IDs for each study, if the login may not POST a look-up.
        self._index: dict[str, list[str]] | None = None
        #: Of the study that was listed last. An ID is a digest of the UIDs, so it never changes.
        self._known: dict[str, Instance] = {}
        self._stored: Instance | None = None
        self._may_have_labels = True

    def find(self, query: Query) -> Iterator[Found]:
        return map(_found, self._studies())

    def look(self, study: str) -> Found | None:
        """Orthanc files a study twice if its instances disagree on the patient's ID."""
        ids = self._lookup(study, "Study")
        parts = [_found(self._web.json("GET", f"studies/{each}")) for each in ids]
        series = [one for each in ids for one in self._web.json("GET", f"studies/{each}/series")]
        if not parts:
            return None
        return replace(
            parts[0],
            count=sum(len(each["Instances"]) for each in series),
            modalities=tuple(sorted({e["MainDicomTags"].get("Modality", "") for e in series})),
            stamp=parts[0].stamp if len(parts) == 1 else None,
            steady=all(each.steady for each in parts),
            size=sum(
                int(self._web.json("GET", f"studies/{e}/statistics")["DiskSize"]) for e in ids
            ),
        )

    def instances(self, study: str) -> list[Instance]:
        found: dict[str, Instance] = {}
        for part in self._lookup(study, "Study"):
            for series in self._web.json("GET", f"studies/{part}/series"):
                if all(key in self._known for key in series["Instances"]):
                    found |= {key: self._known[key] for key in series["Instances"]}
                    continue
                uid = series["MainDicomTags"]["SeriesInstanceUID"]
                for each in self._web.json("GET", f"series/{series['ID']}/instances"):
                    own = each["MainDicomTags"]["SOPInstanceUID"]
                    found[each["ID"]] = Instance(study, uid, own, each["ID"])
        self._known = found
        return list(found.values())

    def locate(self, study: str, series: str, uid: str) -> list[Instance]:
        """Another study may have that SOP Instance UID too."""
        keys = self._lookup(uid, "Instance")
        if self._stored and (self._stored.uid, [self._stored.key]) == (uid, keys):
            self._known[keys[0]] = Instance(study, series, uid, keys[0])
            return [self._known[keys[0]]]
        return [each for each in self.instances(study) if each.key in keys] if keys else []

    def fetch(self, study: str, folder: Path, pace: Pace) -> dict[Path, Instance]:
        found = {}
        for instance in self.instances(study):
            if file := self.download(instance, folder):
                found[file] = instance
                pace(file.stat().st_size)
        return found

    def download(self, instance: Instance, folder: Path) -> Path | None:
        path = f"instances/{instance.key}"

        def read(response: Response) -> Path | None:
            if not response.is_success:
                return None
            with new_file(folder, synced=False) as file:
                file.writelines(response.iter_bytes(CHUNK))
                if not (
                    has_length(response) or file.tell() == self._web.json("GET", path)["FileSize"]
                ):
                    raise self._web.broke_off()
            return Path(file.name)

        if file := self._web.call("GET", f"{path}/file", read, allow=(404,)):
            return file
        # A proxy can answer 404 too, and so can an Orthanc that has lost the file.
        if self._index is not None or instance.key in self._lookup(instance.uid, "Instance"):
            raise RefusedError(f"{self._web.name} lists {instance.uid}, and cannot send it")
        return None

    def store(
        self, envelope: Envelope, upcoming: Sequence[Envelope] = (), *, plain: bool = False
    ) -> None:
        with self._decoder.as_syntax(envelope, PLAIN[0] if plain else envelope.syntax) as file:
            answer = self._web.upload(
                "instances", lambda: chunks_of(file), file.stat().st_size, "application/dicom"
            )[1]
        status = answer.get("Status") if isinstance(answer, dict) else None
        if status not in ("Success", "AlreadyStored"):
            raise RefusedError(f"{self._web.name} did not confirm that it stored it")
        self._stored = Instance("", "", envelope.sop_instance, answer["ID"])

    def withdraw(self, instances: Sequence[Instance], sibling: Envelope, *, exact: bool) -> None:
        for each in instances:
            self._web.call_once("DELETE", f"instances/{each.key}", Response.read, allow=(404,))

    def copy_notes(self, old: Instance, new: Instance) -> None:
        """Its metadata, attachments and labels."""
        web, source, target = self._web, f"instances/{old.key}", f"instances/{new.key}"
        for kind, own, tail in (
            ("metadata", _OWN_METADATA, ""),
            ("attachments", _OWN_ATTACHMENTS, "/data"),
        ):
            names = {*web.json("GET", f"{source}/{kind}")} - {*own}
            for name in names - {*web.json("GET", f"{target}/{kind}")} if names else ():
                path = f"{kind}/{quote(name, safe='')}"
                value = web.request("GET", f"{source}/{path}{tail}").content
                # Later versions have more metadata of their own, and forbid that too.
                allow = (403,) if kind == "metadata" else ()
                web.request("PUT", f"{target}/{path}", content=value, allow=allow)
        if not self._may_have_labels:
            return
        labels = web.request("GET", f"{source}/labels", allow=(404,))  # Since 1.12.
        for label in web.parsed(labels) if labels.is_success else ():
            web.request("PUT", f"{target}/labels/{quote(label, safe='')}")

    def sender(self, instance: Instance) -> str | None:
        answer = self._web.request("GET", f"instances/{instance.key}/metadata?expand")
        return str(self._web.parsed(answer).get("RemoteAET", ""))

    def size_on_disk(self, instance: Instance) -> int | None:
        return int(self._web.json("GET", f"instances/{instance.key}/statistics")["DiskSize"])

    def storage(self) -> Storage:
        """/system has the quota since Orthanc 1.11.3, and the limit on patients since 1.12.4."""
        counts, system = self._statistics(), self._answer("GET", "system", dict)
        used, quota = int(counts["TotalDiskSize"]), system.get("MaximumStorageSize")
        mode, self._may_have_labels = system.get("MaximumStorageMode"), "HasLabels" in system
        return Storage(
            used,
            quota and quota << 20,
            system.get("MaximumPatientCount"),
            mode and mode == "Recycle",
            system.get("StorageCompression") or used != int(counts["TotalUncompressedSize"]),
        )

    def patients(self) -> frozenset[str]:
        return frozenset(self._answer("GET", "patients", list))

    def jobs(self) -> dict[str, bool]:
        found = self._answer("GET", "jobs?expand", list)
        return {each["ID"]: each["State"] not in ("Success", "Failure") for each in found}

    def check(self, *, may_delete: bool) -> None:
        self._statistics()
        if may_delete:  # It asks for an instance that cannot exist.
            answer = self._web.request("DELETE", f"instances/{_NO_ID}", allow=(403, 404, 405))
            if answer.status_code != 404:
                raise UsageError(
                    f"{self._web.name} does not let this login delete; copy with --to instead"
                )

    def ping(self) -> None:
        self._statistics()

    def _studies(self) -> Iterator[Any]:
        before, seen, last = int(self._statistics().get("CountStudies", 0)), 0, None
        while (page := self._web.json("GET", f"studies?expand&since={seen}&limit={_PAGE}")) != last:
            if not page:
                break
            seen, last = seen + len(page), page
            yield from page
        if seen < before:  # Deleting a study moves the later ones to pages already read.
            raise CutShortError("studies were deleted while they were being listed; run again")

    def _statistics(self) -> Any:
        return self._answer("GET", "statistics", dict)

    def _lookup(self, uid: str, level: str) -> list[str]:
        """Orthanc's own IDs for a UID."""
        if self._index is None or level != "Study":
            try:
                found = self._answer("POST", "tools/lookup", list, content=uid.encode())
                return [each["ID"] for each in found if each["Type"] == level]
            except UnreachableError as error:
                if error.passing or not self.only_read or level != "Study":
                    raise
            index = defaultdict(list)
            for each in self._studies():
                index[_found(each).uid].append(each["ID"])
            self._index = dict(index)
        return self._index.get(uid, [])

    def _answer(self, method: str, path: str, kind: type, **options: Any) -> Any:
        response = self._web.request(method, path, allow=(404, 405), **options)
        if not response.is_success or not isinstance(found := self._web.parsed(response), kind):
            raise UnreachableError(f"{self._web.name} does not answer as Orthanc; check the URL")
        return found


def _found(study: Any) -> Found:
    tags = study["MainDicomTags"]
    return Found(
        tags["StudyInstanceUID"],
        day_of(tags.get("StudyDate")),
        stamp=study["LastUpdate"],
        steady=study["IsStable"],
    )
