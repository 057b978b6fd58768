"""The reference of the commands, from what `--help` shows."""

from collections.abc import Iterator
from typing import Any

from typer.main import get_command

from daic.cli.listing import by_job
from daic.cli.main import build
from manual.markdown import prose, table


def lines() -> Iterator[str]:
    root: Any = get_command(build())
    own = (name for name, each in root.commands.items() if _is_own(each))
    for job, names in by_job(list(own)).items():
        yield from (f"## {job}", "")
        for name in names:
            yield from _command(f"daic {name}", root.commands[name])


def _is_own(command: Any) -> bool:
    """Whatever plugins are installed, the page stays the same."""
    parts = getattr(command, "commands", {"": command}).values()
    return all(each.callback.__module__.startswith(("daic.", "daic_service.")) for each in parts)


def _command(name: str, command: Any) -> Iterator[str]:
    for word, each in getattr(command, "commands", {}).items():
        yield from _command(f"{name} {word}", each)
    if not hasattr(command, "commands"):
        yield from (f"### {name}", "", prose(command.help), "")
        yield from table(("argument or option", "default", "meaning"), map(_row, command.params))


def _row(parameter: Any) -> tuple[str, str, str]:
    is_option, default = parameter.param_type_name == "option", parameter.default
    name = value = parameter.metavar or parameter.name.upper()
    if is_option:
        name = ", ".join(parameter.opts) + ("" if parameter.is_flag else f" {value}")
    shown = "required" if parameter.required else ""
    if default is not None and default is not False:
        shown = f"`{getattr(default, 'value', default)}`"
    return f"`{name}`", shown, prose(parameter.help)
