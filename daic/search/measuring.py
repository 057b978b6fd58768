"""Scores candidates against one view with metrics chosen by name."""

from collections.abc import Iterable, Mapping

from daic import registry
from daic.backends import Grey, Scorer, View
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
            with registry.blame(registry.METRICS, name):
                self._scorers[name] = registry.metric(name).prepare(reference)

    def __call__(self, test: Grey) -> dict[str, float]:
        values = {}
        for name, scorer in self._scorers.items():
            with registry.blame(registry.METRICS, name):
                values[name] = float(scorer(test))
        values |= {name: score.of(values) for name, score in self._scores.items()}
        return {name: values[name] for name in self._names}
