"""Finds metrics, codecs and commands through entry points: daic's own and anyone else's."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import TYPE_CHECKING, Any

from daic.errors import DaicError, PluginError, suggest

if TYPE_CHECKING:
    from daic.backends import LosslessCodec, LossyCodec, Metric

METRICS, CODECS, COMMANDS = "daic.metrics", "daic.codecs", "daic.commands"


@cache
def _installed() -> dict[str, dict[str, EntryPoint]]:
    everything = entry_points()
    groups: dict[str, dict[str, EntryPoint]] = {}
    for group in (METRICS, CODECS, COMMANDS):
        # daic's own go in last: no other package can swap a metric that the model was fitted on.
        found = sorted(everything.select(group=group), key=_is_ours)
        groups[group] = {entry.name.lower(): entry for entry in found}
    return groups


def installed(group: str) -> dict[str, EntryPoint]:
    return _installed()[group]


def check_name(group: str, name: str) -> str:
    """The name as it is registered."""
    known = installed(group)
    for spelling in (name.lower(), name.lower().replace("-", "_"), name.lower().replace("_", "-")):
        if spelling in known:
            return spelling
    raise PluginError(f"no {_kind(group)} is called '{name}': {suggest(name, known)}")


@cache
def load(group: str, name: str) -> Any:
    """A metric or codec instance, or a command."""
    entry = installed(group)[check_name(group, name)]
    try:
        found = entry.load()
        return found if group == COMMANDS else found()
    except (Exception, SystemExit) as error:
        package = entry.dist.name if entry.dist else entry.module
        raise PluginError(
            f"the {_kind(group)} '{name}' is broken ({type(error).__name__}: {error}); "
            f"repair or uninstall the package '{package}'"
        ) from error


@contextmanager
def blame(group: str, name: str) -> Iterator[None]:
    """Names the plugin that an error came from."""
    try:
        yield
    except (DaicError, MemoryError):
        raise
    except (Exception, SystemExit) as error:
        raise PluginError(
            f"the {_kind(group)} '{name}' failed ({type(error).__name__}: {error}); "
            "repair its package or stop using it"
        ) from error


def metric(name: str) -> "Metric":
    from daic.backends import Metric

    found: Metric = _of_type(METRICS, name, Metric, "a daic.backends.Metric")
    if not isinstance(getattr(found, "higher_is_better", None), bool):
        raise PluginError(f"the metric '{name}' is broken: it does not set higher_is_better")
    return found


def lossy_codec(name: str) -> "LossyCodec":
    from daic.backends import LossyCodec

    found: LossyCodec = _of_type(CODECS, name, LossyCodec, "a lossy codec")
    return found


def lossless_codec(name: str) -> "LosslessCodec":
    from daic.backends import LosslessCodec

    found: LosslessCodec = _of_type(CODECS, name, LosslessCodec, "a lossless codec")
    return found


def _of_type(group: str, name: str, expected: type, description: str) -> Any:
    found = load(group, name)
    if not isinstance(found, expected):
        raise PluginError(f"'{name}' is not {description}; `daic plugins` lists what is installed")
    return found


def _kind(group: str) -> str:
    return group.removeprefix("daic.").removesuffix("s")


def _is_ours(entry: EntryPoint) -> bool:
    return entry.module.partition(".")[0] in ("daic_plugins", "daic_service")
