"""Chooses the backend for an address."""

from pathlib import Path

from daic_service.files.envelope import Decoder
from daic_service.net.addresses import Caller, Peer, Service
from daic_service.pacs.dicomweb import DicomWeb
from daic_service.pacs.dimse import Dimse
from daic_service.pacs.folder import Folder
from daic_service.pacs.interface import Pacs
from daic_service.pacs.orthanc import Orthanc


def pacs_at(
    address: Peer | Service | Path,
    caller: Caller,
    decoder: Decoder,
    listen: tuple[str, int] | None = None,
) -> Pacs:
    """With an address to listen on, a DIMSE server is fetched from by C-MOVE."""
    if isinstance(address, Path):
        return Folder(address)
    if isinstance(address, Peer):
        return Dimse(address, caller, decoder, listen)
    return (Orthanc if address.kind == "orthanc" else DicomWeb)(address, caller, decoder)
