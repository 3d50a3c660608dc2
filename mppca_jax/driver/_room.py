"""Keep compiled steps from using up the memory maps that Linux allows a process.

On a CPU each kernel takes three maps, so the default method's steps take some 2,000 for each size
of run. At the limit, 65,530 by default, the process aborts.
"""

import gc
from pathlib import Path

import jax

from . import _programs

_MAPS, _LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
_MOST_USED = 0.7
_seen: set[int] = set()


def make_room(settings: object) -> None:
    """Before a run with new settings, drop JAX's compiled programs if the maps are running out."""
    if (key := hash(repr(settings))) in _seen:
        return
    try:
        crowded = _MAPS.read_bytes().count(b"\n") > _MOST_USED * int(_LIMIT.read_text())
    except OSError:  # not Linux
        crowded = False
    if crowded:
        jax.clear_caches()
        _programs.forget()
        gc.collect()
        _seen.clear()
    _seen.add(key)
