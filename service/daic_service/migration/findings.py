"""What a run says about the PACS before its first change."""

import shutil
from collections.abc import Iterator

from daic.runtime.wording import size
from daic_service.migration.trip import Shared
from daic_service.pacs.interface import Storage
from daic_service.replacement.quota import Quota


def findings(storage: Storage, quota: Quota, shared: Shared) -> Iterator[str]:
    holds = f"The PACS holds {size(storage.used)}."
    if quota.limit is None:
        yield (
            f"Quota: it cannot be read. {holds} daic adds one instance at a time beyond its "
            "largest known size, and stops if a patient disappears. State the quota with --quota."
        )
    elif quota.limit:
        yield f"Quota: {size(quota.limit)}, and daic stays under it. {holds}"
    else:
        yield f"Quota: none. {holds}"
    limits = (quota.limit, storage.most_patients)
    if storage.recycles is not False and any(each != 0 for each in limits):
        known = storage.recycles and any(limits)
        yield (
            f"Recycling: {'the PACS' if known else 'it cannot be ruled out that the PACS'} deletes "
            "its oldest patient at MaximumStorageSize or MaximumPatientCount. Each patient that "
            "daic changes becomes the newest, so recent patients would then be deleted first."
        )
    else:
        yield "Recycling: off."
    yield (
        "Storage compression: on. All sizes are those on the disk of the PACS."
        if storage.compresses
        else "Storage compression: off."
    )
    if not shared.dry_run:
        free = shutil.disk_usage(shared.state.root).free
        warning = " That is too little for all originals: use --max-bytes, and purge between runs."
        yield f"Room under --state: {size(free)} free.{warning * (free < storage.used)}"
