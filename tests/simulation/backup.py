"""An event of both kinds of history: the disk fails just after `daic backup`."""

import shutil
from functools import partial

from hypothesis.stateful import precondition, rule

from daic_service.commands.backup import backup
from tests.simulation.faults import FAULTS
from tests.simulation.invariants import require


class BacksUp:
    #: The option that names daic's folder.
    where = ""

    @precondition(lambda self: self.database.exists() and "damage" not in self.model.excuses)
    @rule(fault=FAULTS)
    def back_up_and_restore(self, fault):
        """The history goes on with the backup, which every invariant must bear."""
        disk = self.world.disk
        target = disk.root.with_name("backup")
        command = partial(backup, target, **{self.where: disk.root})
        run = self.step(command, fault)[0]
        if "another folder" in run.said or "--repair" in run.said:
            shutil.rmtree(target, ignore_errors=True)
        if run.killed or run.status:
            run = self.step(command, None)[0]
        if "--repair" in run.said and run.status == 2:
            return  # The archive itself was left in the middle of a repair.
        self.require(require, run.status == 0, "stuck", f"it cannot be backed up: {run.said}")
        self.stop()
        disk.replace_by(target)
        self.step(lambda: None, None)
        self.tally["restored a backup"] += 1
