"""The list of commands in `daic --help`, grouped by the job that they are for."""

from typing import Any

from typer.core import TyperGroup

JOBS = {
    "Start here": ("demo",),
    "Files and folders": ("compress", "decompress", "pack", "unpack"),
    "An existing PACS": ("migrate",),
    "The storage node": ("serve", "doctor", "status", "queue", "restore"),
    "Looking after a node or a migration": ("flags", "check", "backup", "export", "erase"),
    "Policies and evidence": ("policy", "assess", "validate", "tune", "study", "train", "evaluate"),
}
_OTHER = "Other commands"


def by_job(names: list[str]) -> dict[str, list[str]]:
    """A plugin's commands come last."""
    groups = {job: [each for each in own if each in names] for job, own in JOBS.items()}
    groups[_OTHER] = [each for each in names if not any(each in own for own in JOBS.values())]
    return {job: own for job, own in groups.items() if own}


class GroupedCommands(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        shown = {name: each for name, each in self.commands.items() if not each.hidden}
        width = max(map(len, shown))
        # All stay under the one heading, where scripts that read this text look for them.
        with formatter.section("Commands"):
            for number, (job, names) in enumerate(by_job(list(shown)).items()):
                formatter.write("\n" * bool(number) + f" {job}:\n")
                formatter.write_dl(
                    [(e.ljust(width), shown[e].get_short_help_str(90)) for e in names]
                )
