"""The search for the smallest candidate that passes every acceptance rule."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from daic import registry
from daic.backends import EncoderOptions, Frame
from daic.policy.schema import Encoding, Policy
from daic.search.ladder import Ladder, RangeError, SearchResult, encoder_options
from daic.search.noise.rule import NoiseRule

_MAX_EFFORT_TRIALS = 18
#: Larger than any codestream.
_NO_RESULT = 1 << 32


def search(
    frame: Frame,
    name: str,
    policy: Policy,
    span: tuple[int, int] | None = None,
    noise: NoiseRule | None = None,
) -> SearchResult:
    """The best that one codec can do. `span` is the range of values over all frames."""
    ladder = partial(Ladder, frame, name, policy, span=span, noise=noise)
    try:
        result = ladder().search()
        if policy.effort == "max" and result.best:
            parameters = tunable(name, policy) - ({"tissue_strength"} if noise else set())
            result = _thorough(result, ladder, policy, parameters)
    except RangeError:
        return SearchResult(None, (), "value_range")
    if result.best and not _beats_lossless(len(result.best.data), frame, policy):
        return SearchResult(None, result.probes, "min_saving")
    return result


def search_all(frame: Frame, policy: Policy, noise: NoiseRule | None = None) -> SearchResult:
    """The best of the policy's codecs, with the probes of all."""
    if policy.action != "lossy":
        return SearchResult(None, (), "action")
    if not policy.may_lose:
        return SearchResult(None, (), "max_ratio")
    return _smallest([search(frame, name, policy, noise=noise) for name in policy.codec])


def _smallest(results: Sequence[SearchResult]) -> SearchResult:
    best = max(results, key=lambda result: result.ratio or 0)
    return replace(best, probes=tuple(probe for result in results for probe in result.probes))


def _thorough(
    normal: SearchResult,
    ladder: Callable[[EncoderOptions], Ladder],
    policy: Policy,
    parameters: frozenset[str],
) -> SearchResult:
    from daic.search.parameters import explore

    results = {policy.encoding: normal}

    def size(encoding: Encoding) -> float:
        if encoding not in results:
            results[encoding] = ladder(encoder_options(policy, encoding)).search()
        return len(results[encoding].data or b"") or _NO_RESULT

    explore(policy.encoding, parameters, _MAX_EFFORT_TRIALS, size)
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
