"""The search for the smallest candidate that passes every acceptance rule."""

from collections.abc import Sequence
from dataclasses import replace

from daic import registry
from daic.backends import Frame
from daic.policy.schema import Encoding, Policy
from daic.search.ladder import Ladder, RangeError, SearchResult, encoder_options

_MAX_EFFORT_TRIALS = 18


def search(
    frame: Frame, name: str, policy: Policy, span: tuple[int, int] | None = None
) -> SearchResult:
    """The best that one codec can do. `span` is the range of values over all frames."""
    try:
        result = Ladder(frame, name, policy, span=span).search()
        if policy.effort == "max" and result.best:
            result = _thorough(result, frame, name, policy, span)
    except RangeError:
        return SearchResult(None, (), "value_range")
    if result.best and not _beats_lossless(len(result.best.data), frame, policy):
        return SearchResult(None, result.probes, "min_saving")
    return result


def search_all(frame: Frame, policy: Policy) -> SearchResult:
    """The best of the policy's codecs, with the probes of all."""
    if policy.action != "lossy":
        return SearchResult(None, (), "action")
    if not policy.may_lose:
        return SearchResult(None, (), "max_ratio")
    return _smallest([search(frame, name, policy) for name in policy.codec])


def _smallest(results: Sequence[SearchResult]) -> SearchResult:
    best = max(results, key=lambda result: result.ratio or 0)
    return replace(best, probes=tuple(probe for result in results for probe in result.probes))


def _thorough(
    normal: SearchResult, frame: Frame, name: str, policy: Policy, span: tuple[int, int] | None
) -> SearchResult:
    from daic.search.parameters import explore

    results = {policy.encoding: normal}

    def size(encoding: Encoding) -> float:
        if encoding not in results:
            options = encoder_options(policy, encoding)
            results[encoding] = Ladder(frame, name, policy, options, span).search()
        return len(results[encoding].data or frame.pixels.tobytes())

    explore(policy.encoding, tunable(name, policy), _MAX_EFFORT_TRIALS, size)
    return _smallest(list(results.values()))


def tunable(name: str, policy: Policy) -> frozenset[str]:
    """The fields of `Encoding` that make a difference to this codec under this policy."""
    unused = set() if encoder_options(policy).tissue_strength else {"tissue_strength"}
    return registry.lossy_codec(name).parameters() - unused


def _beats_lossless(size: int, frame: Frame, policy: Policy) -> bool:
    codec = registry.lossless_codec(policy.lossless_name)
    share = 1 - policy.guards.min_saving
    with registry.blame(registry.CODECS, policy.lossless_name):
        return size <= share * codec.size_floor(frame) or size <= share * len(codec.encode(frame))
