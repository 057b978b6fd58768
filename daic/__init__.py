"""Diagnostically acceptable irreversible compression for DICOM images. See docs/library.md."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from daic.version import __version__ as __version__

if TYPE_CHECKING:
    from daic.errors import DaicError
    from daic.library import Result, assess, optimise, recompress, recompress_series
    from daic.model.network import Model
    from daic.pipeline.decision import Decision
    from daic.policy.schema import Policy
    from daic.reasons import ReasonCode

__all__ = [
    "DaicError",
    "Decision",
    "Model",
    "Policy",
    "ReasonCode",
    "Result",
    "assess",
    "optimise",
    "recompress",
    "recompress_series",
]

# Imported on first use, so that the command line starts at once.
_HOMES = {
    "DaicError": "errors",
    "Decision": "pipeline.decision",
    "Model": "model.network",
    "Policy": "policy.schema",
    "ReasonCode": "reasons",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'daic' has no attribute '{name}'")
    return getattr(import_module(f"daic.{_HOMES.get(name, 'library')}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
