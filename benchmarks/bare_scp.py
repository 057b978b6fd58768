"""The node's yardstick: a pynetdicom SCP that only writes and syncs. Takes a folder and a port."""

import os
import sys
from pathlib import Path

from pynetdicom import AE, AllStoragePresentationContexts, evt
from pynetdicom.events import Event


def store(event: Event) -> int:
    with Path(sys.argv[1], event.request.AffectedSOPInstanceUID).open("wb") as file:
        file.write(event.encoded_dataset())
        file.flush()
        os.fsync(file.fileno())
    return 0


if __name__ == "__main__":
    entity = AE()
    entity.supported_contexts, entity.maximum_pdu_size = AllStoragePresentationContexts, 0
    entity.start_server(("127.0.0.1", int(sys.argv[2])), evt_handlers=[(evt.EVT_C_STORE, store)])
