"""Which normal score each draw of a simulator gets.

Each line that draws has its own queue of scores. So the third service time is the same input in
every run, whichever events came before it.
"""

import hashlib
import sys
from collections import Counter
from collections.abc import Callable, Mapping
from pathlib import PurePath
from typing import Any

import numpy as np

# A place that draws: the name of its file, its line and the method. A worker may have the same file
# under another path.
Site = tuple[str, int, str]
# The scores that any site may have once its own are used up.
SPARE: Site = ("", 0, "further draws")
_LIBRARIES = ("numpy", "scipy", "mppca_jax", "random", "contextlib")


def site_of(method: str, frame: Any = None) -> Site:
    frame = frame or sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame = frame.f_back
    return PurePath(frame.f_code.co_filename).name, frame.f_lineno, method


def name_of(site: Site) -> str:
    return site[2] if site == SPARE else f"{site[2]} at {site[0]}:{site[1]}"


class Scores:
    """A draw that has no score left is noise, seeded by all the scores, so it keeps its law.

    Args:
        bent: for a trial run, `bent(noise, number)` changes a site's noise from that draw on.

    Attributes:
        counts: how many numbers each site has drawn.
        noisy: the sites that draw without scores.
    """

    def __init__(
        self,
        x: np.ndarray,
        spans: Mapping[Site, range],
        seed: int = 0,
        bent: Callable[[np.ndarray, int], np.ndarray] | None = None,
    ) -> None:
        digest = hashlib.blake2b(x.tobytes(), digest_size=16).digest()
        self.bits = np.random.PCG64([int.from_bytes(digest), seed])
        self._x, self._spans, self._spare, self._bent = x, spans, spans.get(SPARE, range(0)), bent
        self.counts: Counter[Site] = Counter()
        self.noisy: set[Site] = set()

    def take(self, site: Site, count: int) -> np.ndarray:
        before = self.counts[site]
        own = self._spans.get(site, range(0))[before:][:count]
        self.counts[site] += count
        if len(own) == count:
            return self._x[own.start : own.stop]
        spare, self._spare = self._spare[: count - len(own)], self._spare[count - len(own) :]
        noise = np.random.Generator(self.bits).standard_normal(count - len(own) - len(spare))
        noise = self._bent(noise, before) if self._bent else noise
        return np.concatenate([self._x[own], self._x[spare], noise])
