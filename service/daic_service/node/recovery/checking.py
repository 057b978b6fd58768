"""`daic check` for a node: the survey, the destinations and the repair, in their order."""

import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from functools import cache, partial
from itertools import islice
from math import inf
from pathlib import Path

from daic.batch import jobs
from daic.cli.options import load_policy
from daic.errors import DaicError, UsageError
from daic.runtime.isolation import Workers
from daic_service.files.envelope import Decoder
from daic_service.files.findings import Fault, Finding
from daic_service.files.integrity import Reader
from daic_service.node.folders import Archive
from daic_service.node.ledger import Ledger
from daic_service.node.ledger.schema import NODE_PAGE
from daic_service.node.query import catalog
from daic_service.node.recovery import survey
from daic_service.node.recovery.mending import Mender, flag_for
from daic_service.node.recovery.record_files import write_records
from daic_service.node.recovery.remote import Destinations
from daic_service.node.recovery.repair import LEFT, WRITTEN, adopter_for, repair
from daic_service.node.settings import Config

_STOP_FIRST = "stop the node, and run --repair again"
_DAMAGE = (
    *(Fault.RESULT_MISSING, Fault.ORIGINAL_MISSING, Fault.PACK_MISSING),
    *(Fault.RESULT_DAMAGED, Fault.ORIGINAL_DAMAGED, Fault.PACK_DAMAGED),
)


def check_node(config: Config, reader: Reader, *, remote: bool, mend: bool) -> list[Finding]:
    archive, found = Archive(config.archive), []
    with ExitStack() as stack:
        is_live = not mend or archive.is_served()
        if not is_live:
            stack.enter_context(archive.owned())
            found = repair(archive, config.packs)
        elif fault := survey.ledger_fault(archive, thorough=True):
            if mend:
                raise UsageError(f"{fault.sentence}, and a node is serving it; {_STOP_FIRST}")
            return [Finding(fault, archive.name_of(archive.ledger))]
        ledger = stack.enter_context(closing(Ledger(archive.ledger)))
        looked = survey.Survey(archive, ledger, config.packs, reader)
        faults = list(looked.everything() if is_live else looked.missing())
        if faults and is_live and archive.is_served():
            faults = survey.second_look(faults, archive, ledger, config.packs, reader)
        workers, destinations = stack.enter_context(Workers()), None
        if remote:
            decoder = Decoder(workers, archive.scratch)
            destinations = stack.enter_context(closing(Destinations(config, ledger, decoder)))
        if mend:
            adopter = adopter_for(archive, ledger, workers, config.packs)
            policies = cache(lambda used: list(_policies(config, used)))
            mender = Mender(
                archive, ledger, workers, adopter, policies, destinations, is_live=is_live
            )
            unowned = map(partial(_beside_node, ledger), faults)
            faults = [*filter(None, unowned), *mender.run(faults)]
        if reader.percent == 100:  # The status counts this as a check, so it must show the result.
            _flag(ledger, () if mend else faults)
            ledger.record_settings(scrubbed_at=str(time.time()))
        if mend:
            write_records(archive, ledger, 10 if is_live else inf)
        found += _check_catalog(archive, mend=mend)
        return [*found, *faults, *(destinations.faults() if destinations else ())]


def _flag(ledger: Ledger, faults: Iterable[Finding]) -> None:
    for each in (e for e in faults if e.object and e.code in _DAMAGE):
        with ledger.transaction():
            for row in islice(ledger.inventory.objects(int(each.object or 0) - 1), 1):
                if row.id == each.object and not row.flag:
                    ledger.objects.flag(row, flag_for(each.code), each.words)


def _check_catalog(archive: Archive, *, mend: bool) -> list[Finding]:
    if catalog.is_sound(archive.catalog):
        return []
    finding = Finding(Fault.CATALOG_DAMAGED, archive.name_of(archive.catalog))
    if mend:
        catalog.remove(archive.catalog)
        return [replace(finding, repaired=True, outcome="the node builds it again from the files")]
    return [finding]


def _beside_node(ledger: Ledger, finding: Finding) -> Finding | None:
    """The outcome for a finding that is about no object."""
    if finding.object:
        return None
    if finding.code is Fault.RECORD_DAMAGED:
        number = Path(finding.path).name.partition(".")[0]
        with ledger.transaction():
            ledger.pages.touch(int(number) if number.isdigit() else NODE_PAGE)
        return replace(finding, repaired=True, outcome=WRITTEN)
    return replace(finding, outcome=LEFT if finding.code is Fault.UNKNOWN_FILE else _STOP_FIRST)


def _policies(config: Config, used: str | None) -> Iterator[bytes]:
    """That of the settings, and the preset that made the result, if it was another."""
    yield jobs.pack(own := load_policy(config.policy))
    if used and used != own.id and (name := used.partition("@")[0]).isidentifier():
        with suppress(DaicError):
            yield jobs.pack(load_policy(name))
