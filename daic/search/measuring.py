"""Scores candidates against one view with metrics chosen by name."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager

from daic import registry
from daic.backends import Grey, Scorer, View
from daic.errors import DaicError, PluginError
from daic.model.network import Score


class Measurer:
    """Prepares each metric's share of the reference once."""

    def __init__(
        self, reference: View, names: Iterable[str], scores: Mapping[str, Score] | None = None
    ) -> None:
        self._names = list(dict.fromkeys(names))
        self._scores = {
            name: score for name, score in (scores or {}).items() if name in self._names
        }
        factors = [factor for score in self._scores.values() for factor in score.weights]
        self._scorers: dict[str, Scorer] = {}
        for name in {*self._names, *factors} - set(self._scores):
            with blame(name):
                self._scorers[name] = registry.metric(name).prepare(reference)

    def __call__(self, test: Grey) -> dict[str, float]:
        values = {}
        for name, scorer in self._scorers.items():
            with blame(name):
                values[name] = float(scorer(test))
        values |= {name: score.of(values) for name, score in self._scores.items()}
        return {name: values[name] for name in self._names}


@contextmanager
def blame(metric: str) -> Iterator[None]:
    """Names the plugin that an error came from."""
    try:
        yield
    except (DaicError, MemoryError):
        raise
    except (Exception, SystemExit) as error:
        raise PluginError(
            f"the metric '{metric}' failed ({type(error).__name__}: {error}); "
            "repair its package or stop using it"
        ) from error
