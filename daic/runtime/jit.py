"""Compiles a kernel with Numba, and caches it on disk wherever that is possible.

A kernel neither makes nor returns an array: its caller hands it what to fill. That lets Numba leave
out its reference counting, which would be most of the time that compiling takes.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

# Loops vectorise only if sums may be reordered and a division need not check for zero.
_OPTIONS = {
    "fastmath": True,
    "error_model": "numpy",
    "nogil": True,
    "_nrt": False,
    "no_cfunc_wrapper": True,
}
_EXACT = _OPTIONS | {"fastmath": False}
_INNER = {"no_cpython_wrapper": True}


def kernel(function: F) -> F:
    """May round in any order, so it must neither call another kernel nor be called by one.

    A callee is optimised again inside each caller, and which copy runs depends on what was compiled
    in this process and what came from the cache. Only exact kernels make that harmless.
    """
    return _compiled(function, _OPTIONS)


def exact_kernel(function: F) -> F:
    """Rounds just as NumPy would."""
    return _compiled(function, _EXACT)


def inline(function: F) -> F:
    """A piece of a kernel's inner loop."""
    return cast(F, numba.njit(forceinline=True, **_OPTIONS, **_INNER)(function))


def exact_inline(function: F) -> F:
    """A piece of an exact kernel's inner loop."""
    return cast(F, numba.njit(forceinline=True, **_EXACT, **_INNER)(function))


def exact_part(function: F) -> F:
    """Only exact kernels call it. Each constant that they pass would compile it once more."""
    return cast(F, numba.njit(**_EXACT, **_INNER)(function))


def _compiled(function: F, options: dict[str, object]) -> F:
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # Neither the install nor the user's cache folder can be written.
        return cast(F, numba.njit(**options)(function))
