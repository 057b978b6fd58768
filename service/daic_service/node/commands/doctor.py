"""`daic doctor`."""

from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

from typer import Exit

from daic.cli import options, terminal
from daic.errors import DaicError
from daic.runtime.wording import counted
from daic_service.node.commands.shared import ArchiveFolder, ConfigFile

if TYPE_CHECKING:
    from daic.policy.schema import Policy
    from daic_service.node.doctor import Result


def doctor(
    config: ConfigFile = None, archive: ArchiveFolder = None, json: options.Json = False
) -> None:
    """Check a node's settings, folders, certificates and destinations.

    It changes nothing here, and stores nothing at a destination. Exits 1 if it finds an error.
    """
    levels = []
    for each in _results(config, archive):
        levels.append(each.level)
        if json:
            terminal.show_json(asdict(each))
        else:
            terminal.show(f"{each.level:8}{each.subject}: {each.text}")
    errors, warnings = levels.count("error"), levels.count("warning")
    terminal.say(f"{counted(errors, 'error')}, {counted(warnings, 'warning')}.")
    if errors:
        raise Exit(1)


def _results(file: Path | None, archive: Path | None) -> Iterator["Result"]:
    """Settings that cannot be read end it. After any other fault, the rest is still checked."""
    from daic_service.node.context import Setup
    from daic_service.node.deliver.probe import echo, probe
    from daic_service.node.doctor import Result, examine
    from daic_service.node.settings import Config

    config, written = Config.load(file, archive=archive), set[str]()
    reporter = None
    try:
        policy = options.load_policy(config.policy)
        reporter = Setup(config, policy).reporter
        if config.tls:
            config.tls.context("tls", listens=True)
    except DaicError as error:
        yield Result("settings", "error", str(error))
    else:
        yield Result("settings", "ok", f"valid, with the policy {policy.id}")
        written = _syntaxes(policy)
    yield from examine(config)
    for to in config.targets:
        try:
            caller = config.caller(to)
        except DaicError as error:
            yield Result(to.name, "error", f"it was not tried: {error}")
        else:
            yield from probe(to, caller, written)
    if reporter:
        yield from (echo("commit_to", peer, reporter) for peer in config.commit_to)


def _syntaxes(policy: "Policy") -> set[str]:
    """Of its results, for an image of 12 bits."""
    import numpy as np

    from daic import registry
    from daic.backends import Codec, Frame

    codecs: list[Codec] = []
    for each in (policy, *policy.variants):
        codecs += map(registry.lossless_codec, each.lossless_names)
        codecs += map(registry.lossy_codec, each.codec if each.may_lose else ())
    return {each.transfer_syntax(Frame(np.zeros((1, 1), np.uint16), 12)) for each in codecs}
