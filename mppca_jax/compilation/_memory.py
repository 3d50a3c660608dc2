"""The one kind of cache that holds compiled programs in memory, and the limit on them all.

On a CPU each kernel takes three memory maps, so the default method's steps take some 2,000 for each
size of run. At Linux's limit, 65,530 by default, the process aborts.
"""

import functools
import gc
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import jax

Function = TypeVar("Function", bound=Callable[..., Any])

_MAPS, _LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
_MOST_USED = 0.7
_caches: list[Any] = []


def kept(count: int | None) -> Callable[[Function], Function]:
    """Keep the last `count` results of a function, or all, until `make_room` needs the memory."""

    def decorate(function: Function) -> Function:
        _caches.append(cached := functools.lru_cache(count)(function))
        return cast(Function, cached)

    return decorate


@kept(None)
def make_room(settings: str) -> None:
    """Before a run with new settings, drop all compiled programs if the maps are running out."""
    try:
        crowded = _MAPS.read_bytes().count(b"\n") > _MOST_USED * int(_LIMIT.read_text())
    except OSError:  # not Linux
        crowded = False
    if crowded:
        jax.clear_caches()
        for cache in _caches:
            cache.cache_clear()
        gc.collect()
