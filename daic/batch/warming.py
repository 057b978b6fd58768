"""Has each worker load or compile what a policy needs, before the first image comes."""

from concurrent.futures import Future
from contextlib import suppress

from daic.batch import jobs
from daic.batch.executors import Engine
from daic.errors import DaicError
from daic.runtime.isolation import Workers

_SIDE = 96


def warm(policy: bytes, engine: Engine) -> list[Future[None]]:
    """`policy` is from `jobs.pack`. A codec that fails here is reported on the first real image."""
    return [engine.submit(_warm, policy) for _ in range(engine.slots())]


def _warm(policy: bytes, workers: Workers) -> None:
    with suppress(DaicError):
        workers.call(_rehearse, policy, timeout=5 * jobs.DEFAULT_TIMEOUT)


def _rehearse(packed: bytes) -> None:
    import numpy as np

    from daic import registry
    from daic.backends import Frame
    from daic.search.noise.rule import NoiseRule
    from daic.search.optimiser import search

    rows, columns = np.ogrid[-1 : 1 : _SIDE * 1j, -1 : 1 : _SIDE * 1j]
    disc = np.where(rows**2 + columns**2 < 0.8, 1064, 24)
    pixels = (disc + np.random.default_rng(0).normal(0, 4, disc.shape)).astype(np.uint16)
    frame = Frame(pixels, 12, intercept=-1024, hounsfield=True, spacing=(1.0, 1.0))
    policy = jobs.unpack(packed)
    for each in (policy, *policy.variants):
        with suppress(Exception):
            registry.lossless_codec(each.lossless_name).encode(frame)
            rules = [None, *([NoiseRule.of(each, "ct")] if each.beyond_model == "noise" else [])]
            for name in each.codec if each.may_lose else ():
                for rule in rules:
                    search(frame, name, each.model_copy(update={"effort": "normal"}), None, rule)
