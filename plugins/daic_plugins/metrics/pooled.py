"""A similarity that is one minus a weighted mean of losses over the visible pixels."""

from abc import abstractmethod
from collections.abc import Callable
from functools import lru_cache

from daic.backends import Grey, Metric, Scorer, View
from daic_plugins.metrics.region import Floats, Region

#: Writes each pixel's loss into the array, and returns their pooled value.
Pool = Callable[[Grey, Floats], float]

# The metrics are prepared one after another for the same view.
_region = lru_cache(1)(Region)


class PooledSimilarity(Metric):
    higher_is_better = True
    ideal = 1.0

    @abstractmethod
    def pool(self, reference: Grey, region: Region) -> Pool: ...

    def prepare(self, reference: View) -> Scorer:
        region = _region(reference)
        pool, scratch = self.pool(reference.pixels, region), region.blank()
        return lambda test: 1.0 - pool(test, scratch)

    def map(self, reference: View, test: Grey) -> Floats:
        region = Region(reference)
        losses = region.blank()
        self.pool(reference.pixels, region)(test, losses)
        return region.whole(losses)
