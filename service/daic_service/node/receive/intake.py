"""Enters acknowledged objects in the ledger, passes originals on, and recognises repeats."""

import json
import time
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

from daic.batch import jobs
from daic.reasons import ReasonCode
from daic.runtime.files import copy_into, publish, sync
from daic.runtime.isolation import WorkerLostError
from daic_service.files.tree import is_intact
from daic_service.node.context import Parts
from daic_service.node.ledger.records import Content, Stored, original_path
from daic_service.node.log import log
from daic_service.node.receive import rejections
from daic_service.node.receive.identity import Identity, Questions, identify, identify_unread
from daic_service.node.receive.rejections import Translation

_AT_ONCE = 32


class Intake:
    def __init__(self, parts: Parts) -> None:
        self._parts, self._archive, self._ledger = parts, parts.archive, parts.ledger
        self._recover()

    def step(self) -> bool:
        began, arrivals = time.time(), self._archive.arrivals()
        for first in range(0, len(arrivals), _AT_ONCE):
            paths = arrivals[first : first + _AT_ONCE]
            self._admit(dict(zip(paths, self._identify(paths), strict=True)))
        self._parts.complete_until = began
        return False  # A pause lets arrivals gather, and each batch costs the same few syncs.

    def warm(self) -> None:
        self._identify([])

    def _recover(self) -> None:
        """A crash may have come between moving a file and recording it. Such a file comes again."""
        for path in self._archive.spool.iterdir():
            row = self._known(path.name)
            if row is None or row.state != "waiting":
                publish(path, self._archive.incoming / path.name)

    def _identify(self, paths: list[Path]) -> list[Identity]:
        config, policy = self._parts.setup.config, self._parts.setup.policy
        conditional = {route.name for route in self._parts.setup.routes if route.conditional}
        questions = Questions(
            self._archive.scratch,
            policy.protect_sources,
            policy.assume_body_part,
            {each.name: each.match for each in config.targets if each.name in conditional},
            config.urgent,
        )
        with suppress(WorkerLostError):
            timeout = jobs.DEFAULT_TIMEOUT * 2
            return self._parts.workers.call(identify, paths, questions, timeout=timeout)
        if len(paths) == 1:
            return [identify_unread(paths[0], questions)]
        return [identity for path in paths for identity in self._identify([path])]

    def _admit(self, arrivals: dict[Path, Identity]) -> None:
        """Files leave `incoming` only after the commit, so a failure here can be tried again."""
        for path, identity in list(arrivals.items()):
            if self._archive.erasures.refuses(identity.member.study or identity.sha256):
                log.warning(
                    "Dropped an object from %s: its study was erased", identity.envelope.sender
                )
                del arrivals[path]
                path.unlink()
        translations = {
            path: rejections.translate(path, identity, self._parts)
            for path, identity in arrivals.items()
            if identity.rejection and not self._known(identity.sha256)
        }
        with self._ledger.lock:
            with self._ledger.transaction():
                self._record(arrivals, translations)
            for path, identity in arrivals.items():
                row, spooled = self._known(identity.sha256), self._archive.spool / identity.sha256
                if row and row.state == "waiting" and not spooled.exists():
                    path.replace(spooled)
                else:
                    path.unlink()
        sync(self._archive.spool)

    def _record(
        self, arrivals: dict[Path, Identity], translations: dict[Path, Translation]
    ) -> None:
        objects, dispatcher = self._ledger.objects, self._parts.dispatcher
        repeats: dict[tuple[str, ...], list[Stored]] = defaultdict(list)
        for path, identity in arrivals.items():
            sender, study = identity.envelope.sender, identity.member.study
            if identity.urgent:
                self._ledger.deliveries.hurry(study)
            if known := self._known(identity.sha256):
                if known.corrected:
                    self._pass_over(known, path)
                else:
                    self._repair(known, path, identity)
                objects.reroute(known, identity.routes)
                row = objects.fresh(known)
                repeats[sender, study, row.series_uid or row.source_sha256].append(row)
            else:
                row = self._enter(path, identity, translations.get(path, {}))
            self._parts.story.add(study, "repeated" if known else "received", sender=sender)
            if not (row.corrected or rejections.is_translation(path)):
                dispatcher.original(row, path, identity.file_sha256, sender)
        for (sender, *_), rows in repeats.items():
            dispatcher.results_again(list({row.id: row for row in rows}.values()), sender)
        sync(self._archive.outbox)

    def _known(self, sha256: str) -> Stored | None:
        return self._ledger.objects.with_checksum(sha256)

    def _enter(self, path: Path, identity: Identity, translation: Translation) -> Stored:
        status, member, policy = path.stat(), identity.member, self._parts.setup.policy
        # Passed on, the node's own note would have another PACS delete what it should keep.
        own_note = identity.is_note and self._ledger.deliveries.has_withdrawn(member.study)
        routes, protected = None if own_note else identity.routes, set(member.references)
        if rejections.is_translation(path):
            routes, protected = tuple(rejections.routes_of(identity, self._ledger)), set()
        elif identity.rejection:  # The other images keep their UIDs, so the note itself fits them.
            rejections.apply(identity, translation, self._ledger)
            protected -= translation.keys()
        row = self._ledger.objects.enter(
            Content(identity.sha256, status.st_size),
            min(status.st_mtime, time.time()),
            identity.envelope.sender,
            member,
            **identity.labels,
            routes=json.dumps(routes),
        )
        frames = not all("shared-frame" in each.allow for each in (policy, *policy.variants))
        self._ledger.objects.protect(() if own_note else protected, frames=frames)
        return row

    def _pass_over(self, row: Stored, path: Path) -> None:
        """A copy with the header from before a correction must not replace anything."""
        archive, (name, sha256, _), fate = self._archive, row.current, "is not kept or forwarded"
        if name and not is_intact(archive.file(name), sha256):  # These may be the only pixels.
            fate = f"is kept as {archive.set_aside(copy_into(archive.scratch, path))}"
        log.warning("%s came again with its old header, and that copy %s", row.source_uid, fate)
        if not row.flag:  # Someone may be taking a wrong correction back.
            self._ledger.objects.flag(row, ReasonCode.OLD_HEADER_RESENT)

    def _repair(self, row: Stored, path: Path, identity: Identity) -> None:
        """The archive may have lost, purged or pruned something that this copy can replace."""
        retained, root = self._archive.original(row.source_sha256), self._archive.root
        if row.state == "archived" and not is_intact(root / (row.path or ""), row.result_sha256):
            if not row.pruned_at:
                log.warning("%s was missing or damaged, and is made again", row.path)
            self._ledger.objects.wait_again(row)
        elif row.state != "waiting" and row.action == "lossy":
            exact = root / (row.restored_path or "") if row.state == "restored" else retained
            if not is_intact(exact, row.original_sha256):
                self._archive.originals().keep([(path, original_path(row.source_sha256))])
                original = Content(identity.file_sha256, retained.stat().st_size)
                self._ledger.objects.regain_original(row, original)
