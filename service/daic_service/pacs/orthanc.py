"""What daic asks of Orthanc's REST interface."""

from pathlib import Path
from typing import Any
from urllib.parse import quote

from daic.errors import UsageError
from daic.runtime.files import new_file
from daic_service.net.addresses import Caller, Service
from daic_service.net.errors import UnreachableError
from daic_service.net.http_client import CHUNK, Web

#: What Orthanc keeps up by itself, and lets no client write.
_OWN_METADATA = (
    *("CalledAET", "HttpUsername", "IndexInSeries", "MainDicomTagsSignature", "Origin"),
    *("PixelDataOffset", "PixelDataVR", "ReceptionDate", "RemoteAET", "RemoteIP"),
    *("SopClassUid", "TransferSyntax"),
)
_OWN_ATTACHMENTS = ("dicom", "dicom-as-json", "dicom-until-pixel-data")
_NO_ID = "-".join(["00000000"] * 5)


class Orthanc:
    def __init__(self, service: Service, caller: Caller) -> None:
        self.web = Web(service, caller)

    def count_studies(self) -> int:
        found = self._answer("GET", "statistics", dict)
        return int(found.get("CountStudies", 0))

    def lookup(self, uid: str, level: str) -> list[str]:
        """Orthanc's own IDs for a UID."""
        found = self._answer("POST", "tools/lookup", list, content=uid.encode())
        return [each["ID"] for each in found if each["Type"] == level]

    def instances(self, study: str, uid: str) -> list[str]:
        """Another study may have that SOP Instance UID too."""
        return [each for each in self.lookup(uid, "Instance") if self._study_of(each) == study]

    def contents(self, study: str) -> list[tuple[str, str]]:
        """The UID and the ID of each instance."""
        lists = (
            self.web.json("GET", f"studies/{e}/instances") for e in self.lookup(study, "Study")
        )
        return [(e["MainDicomTags"]["SOPInstanceUID"], e["ID"]) for each in lists for e in each]

    def download(self, instance: str, folder: Path) -> Path:
        """As it is stored, under a fresh name, and not synced."""
        path = f"instances/{instance}/file"
        with self.web.stream("GET", path) as response, new_file(folder, synced=False) as file:
            for data in response.iter_bytes(CHUNK):
                file.write(data)
        return Path(file.name)

    def delete(self, instance: str) -> None:
        self.web.request("DELETE", f"instances/{instance}", allow=(404,))

    def check_may_delete(self) -> None:
        """It asks for an instance that cannot exist."""
        if (
            self.web.request(
                "DELETE", f"instances/{_NO_ID}", allow=(401, 403, 404, 405)
            ).status_code
            != 404
        ):
            raise UsageError(
                f"{self.web.service} does not let this login delete; copy with --to instead"
            )

    def carry_notes(self, old: str, new: str) -> None:
        """Copies the metadata, attachments and labels that people and plugins gave an instance."""
        for kind, own, tail in (
            ("metadata", _OWN_METADATA, ""),
            ("attachments", _OWN_ATTACHMENTS, "/data"),
        ):
            names = {*self.web.json("GET", f"instances/{old}/{kind}")} - {*own}
            for name in names - {*self.web.json("GET", f"instances/{new}/{kind}")} if names else ():
                path = f"{kind}/{quote(name, safe='')}"
                value = self.web.request("GET", f"instances/{old}/{path}{tail}").content
                # Later versions have more metadata of their own, and forbid that too.
                allow = (403,) if kind == "metadata" else ()
                self.web.request("PUT", f"instances/{new}/{path}", content=value, allow=allow)
        labels = self.web.request("GET", f"instances/{old}/labels", allow=(404,))  # Since 1.12.
        for label in self.web.parsed(labels) if labels.is_success else ():
            self.web.request("PUT", f"instances/{new}/labels/{quote(label, safe='')}")

    def _answer(self, method: str, path: str, kind: type, **options: Any) -> Any:
        response = self.web.request(method, path, allow=(404, 405), **options)
        if not response.is_success or not isinstance(found := self.web.parsed(response), kind):
            raise UnreachableError(f"{self.web.service} does not answer as Orthanc; check the URL")
        return found

    def _study_of(self, instance: str) -> Any:
        return self.web.json("GET", f"instances/{instance}/study")["MainDicomTags"][
            "StudyInstanceUID"
        ]
