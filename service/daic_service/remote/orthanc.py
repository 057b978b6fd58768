"""What daic asks of Orthanc's REST interface."""

from pathlib import Path
from typing import Any

from daic.runtime.files import new_file
from daic_service.remote.addresses import Caller, Service
from daic_service.remote.errors import UnreachableError
from daic_service.remote.web import CHUNK, Web


class Orthanc:
    def __init__(self, service: Service, caller: Caller) -> None:
        self.web = Web(service, caller)

    def instances(self, study: str, uid: str) -> list[str]:
        """Orthanc's own IDs for a SOP Instance UID. Another study may have that UID too."""
        found = self.web.json("POST", "tools/lookup", content=uid.encode())
        if not isinstance(found, list):
            raise UnreachableError(f"{self.web.service} does not answer as Orthanc; check the URL")
        ids = (each["ID"] for each in found if each["Type"] == "Instance")
        return [each for each in ids if self._study_of(each) == study]

    def download(self, instance: str, folder: Path) -> Path:
        """As it is stored, under a fresh name."""
        with (
            self.web.stream("GET", f"instances/{instance}/file") as response,
            new_file(folder) as file,
        ):
            for data in response.iter_bytes(CHUNK):
                file.write(data)
        return Path(file.name)

    def delete(self, instance: str) -> None:
        self.web.request("DELETE", f"instances/{instance}", allow=(404,))

    def _study_of(self, instance: str) -> Any:
        return self.web.json("GET", f"instances/{instance}/study")["MainDicomTags"][
            "StudyInstanceUID"
        ]
