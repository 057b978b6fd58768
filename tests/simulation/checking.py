"""`daic check` as an event. It must report damage when, and only when, there is some."""

import json
from functools import partial

from hypothesis import strategies as st
from hypothesis.stateful import rule

from daic_service.commands.check import check
from tests.simulation.invariants import require

#: No checksum is kept of what is in these, or it is no longer needed.
_UNCHECKED = {"incoming", "replacing", "work", "set-aside", "outbox"}
_DATABASE = {"ledger_older", "ledger_missing"}
_damage = st.none() | st.sampled_from(range(6))


class _Checks:
    def _check(self, where, *, repair, is_settled, may_be_behind):
        before = self._damaged()
        due = {e for e in before if is_settled and not _UNCHECKED & set(e.split("/"))}
        pacs, files = self.world.view().files, self._files()
        found = self._findings(where, repair=repair)
        faults = [each for each in found if not (may_be_behind and each["code"] in _DATABASE)]
        named = {each["path"] for each in faults}
        self.require(require, due <= named, "untrue success", f"check missed {due - named}")
        self.require(require, named <= before, "false alarm", f"{faults}, with {before} damaged")
        self.require(require, self.world.view().files == pacs, "harmed", "check changed the PACS")
        if repair:
            left = {each["path"] for each in found if not each["repaired"]}
            mended = {each["path"] for each in found if each["repaired"]} & self._damaged()
            again = {each["path"] for each in self._findings(where, repair=False)}
            self.require(require, again <= left, "untrue success", f"{again - left} is not mended")
            self.tally["mended"] += bool(named - left - mended)
        else:
            self.require(require, self._files() == files, "harmed", "check changed a file")
        self.tally["damage found" if faults else "found sound"] += 1

    def _findings(self, where, **flags):
        run = self.step(partial(check, **where, read_data=True, json=True, **flags), None)[0]
        found = [json.loads(line) for line in run.said.splitlines() if line.startswith("{")]
        self.require(require, run.status == bool(found), "untrue success", run.said)
        return found

    def _files(self):
        return sorted(self.world.disk.dicom_files())

    def _damaged(self):
        """Under each of its names, since daic links files."""
        disk = self.world.disk
        rotten = {
            data for e, data in disk.damaged.items() if e.is_file() and e.read_bytes() == data
        }
        files = (each for each in disk.root.rglob("*") if rotten and each.is_file())
        return {str(e.relative_to(disk.root)) for e in files if e.read_bytes() in rotten}


class NodeChecks(_Checks):
    @rule(damage=_damage, repair=st.booleans(), stopped=st.booleans())
    def check_archive(self, damage, repair, stopped):
        self._run(None)
        if damage is not None:
            self.world.damage(damage)
        if stopped:
            self.stop()
        self._check({"archive": self._root}, repair=repair, is_settled=True, may_be_behind=False)
        self._run(None)


class MigrationChecks(_Checks):
    @rule(damage=_damage, repair=st.booleans())
    def check_state(self, damage, repair):
        disk = self.world.disk
        if not (disk.root / "records").exists():
            return
        if damage is not None:
            self.world.damage(damage)
        # A kill can leave the database one change behind, and originals that are about to go.
        self._check(
            {"state": disk.root},
            repair=repair,
            is_settled=not self.was_killed,
            may_be_behind=disk.is_rolled_back or self.was_killed,
        )
