"""The `daic` command. A command's module imports anything heavy only when it runs."""

import os
import re
import sqlite3
import sys
from pathlib import Path
from typing import Annotated

import typer

from daic import registry
from daic.cli import (
    assess,
    compress,
    decompress,
    demo,
    evaluate,
    pack,
    plugins,
    policy,
    terminal,
    train,
    tune,
    unpack,
    validate,
)
from daic.cli.listing import GroupedCommands
from daic.errors import DaicError, PluginError
from daic.version import __version__

_COMMANDS = (
    demo.demo,
    compress.compress,
    decompress.decompress,
    pack.pack,
    unpack.unpack,
    assess.assess,
    validate.validate,
    tune.tune,
    train.train,
    evaluate.evaluate,
    plugins.plugins,
)


def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version and exit.", is_eager=True)
    ] = False,
) -> None:
    """Gives each DICOM image the strongest compression that passes a check of the decoded image.
    It is not clinically validated. Start with `daic demo`."""
    if version:
        print(f"daic {__version__}")
        raise typer.Exit


def build() -> typer.Typer:
    app = typer.Typer(
        cls=GroupedCommands,
        callback=_options,
        invoke_without_command=True,
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    for command in _COMMANDS:
        app.command()(command)
    app.add_typer(policy.app, name="policy")
    taken = {each.callback.__name__ for each in app.registered_commands if each.callback}
    for name in sorted(set(registry.installed(registry.COMMANDS)) - taken - {"policy"}):
        try:
            app.add_typer(_plugin(name))
        except PluginError as error:
            terminal.say(f"daic: warning: {error}")
    return app


def _plugin(name: str) -> typer.Typer:
    """Typer looks at every command's signature as it starts, so a bad one is caught here first."""
    command, holder = registry.load(registry.COMMANDS, name), typer.Typer()
    try:
        if isinstance(command, typer.Typer):
            holder.add_typer(command, name=name)
        else:
            holder.command(name)(command)
        typer.main.get_command(holder)
    except (AssertionError, NameError, RuntimeError, TypeError, ValueError) as error:
        raise PluginError(f"the command '{name}' is broken ({error}); repair its package") from None
    return holder


def main() -> None:
    terminal.prepare()
    try:
        build()(_with_metrics_joined(sys.argv[1:]), prog_name="daic")
    except DaicError as error:
        _fail(error, str(error), 2)
    except OSError as error:
        cause = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
        _fail(error, f"{cause or error}; put that right and run the command again", 1)
    except sqlite3.DatabaseError as error:
        _fail(error, f"{error}; check the disk's space and permissions, then run again", 1)


def _with_metrics_joined(words: list[str]) -> list[str]:
    """Click gives an option one value, so `--metric psnr ssim` becomes `--metric psnr,ssim`."""
    joined: list[str] = []
    for word in words:
        is_name = re.fullmatch(r"\w[\w,-]*", word) and not Path(word).exists()
        if joined[-2:-1] == ["--metric"] and is_name:
            joined[-1] += f",{word}"
        else:
            joined.append(word)
    return joined


def _fail(error: Exception, message: str, status: int) -> None:
    if os.environ.get("DAIC_DEBUG"):
        raise error
    terminal.say(f"daic: error: {message}")
    sys.exit(status)
