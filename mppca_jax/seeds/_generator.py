"""A stand-in for `numpy.random.Generator`, whose draws are made from given normal scores.

Each line of the simulator that draws has its own queue of scores. So the third service time is the
same input in every run, whichever events came before it.
"""

import hashlib
import inspect
import sys
from collections import Counter
from collections.abc import Callable, Mapping
from pathlib import PurePath
from typing import Any

import numpy as np

from . import _quantiles

# A place that draws: its file, its line and the method.
Site = tuple[str, int, str]
# The scores that any site may have once its own are used up.
SPARE: Site = ("", 0, "further draws")
_LIBRARIES = ("numpy", "scipy", "mppca_jax")
# These make their draws through the methods that are covered.
_INDIRECT = ("multivariate_normal", "bit_generator")
# A float's digits cannot tell more integers than this apart evenly.
_WIDEST_SPAN = 2**40
_NUMPY = np.random.Generator


def _site(method: str) -> Site:
    frame: Any = sys._getframe(2)
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame = frame.f_back
    return frame.f_code.co_filename, frame.f_lineno, method


def name_of(site: Site) -> str:
    return site[2] if site == SPARE else f"{site[2]} at {PurePath(site[0]).name}:{site[1]}"


class StandIn(np.random.Generator):
    """A draw that has no score left is noise, seeded by all the scores, so it keeps its law.

    Attributes:
        counts: how many numbers each site has drawn.
        noisy: the sites whose method cannot take scores.
    """

    def __init__(self, x: np.ndarray, spans: Mapping[Site, range], seed: int = 0) -> None:
        digest = hashlib.blake2b(x.tobytes(), digest_size=16).digest()
        super().__init__(np.random.PCG64([int.from_bytes(digest), seed]))
        self._x, self._spans, self._spare = x, spans, spans.get(SPARE, range(0))
        self.counts: Counter[Site] = Counter()
        self.noisy: set[Site] = set()

    def _scores(self, site: Site, count: int) -> np.ndarray:
        own = self._spans.get(site, range(0))[self.counts[site] :][:count]
        self.counts[site] += count
        if len(own) == count:
            return self._x[own.start : own.stop]
        spare, self._spare = self._spare[: count - len(own)], self._spare[count - len(own) :]
        noise = _NUMPY.standard_normal(self, count - len(own) - len(spare))
        return np.concatenate([self._x[own], self._x[spare], noise])

    def _order(self, count: int, site: Site) -> np.ndarray:
        return np.argsort(self._scores(site, count))

    def choice(
        self,
        a: Any,
        size: Any = None,
        replace: bool = True,
        p: Any = None,
        axis: int = 0,
        shuffle: bool = True,
    ) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        # With `p`, or with replacement, NumPy draws through `random` or `integers`.
        if not replace and p is None and (count := a if np.ndim(a) == 0 else np.shape(a)[axis]) > 0:
            p = np.full(count, 1 / count)
        return _NUMPY.choice(self, a, size, replace, p, axis, shuffle)

    def permutation(self, x: Any, axis: int = 0) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        x = np.arange(x) if isinstance(x, int | np.integer) else np.asarray(x)
        return np.take(x, self._order(x.shape[axis], _site("permutation")), axis)

    def shuffle(self, x: Any, axis: int = 0) -> None:  # pyright: ignore[reportIncompatibleMethodOverride]
        if isinstance(x, np.ndarray):
            x[...] = self.permutation(x, axis)
        else:
            for index, item in enumerate([x[i] for i in self.permutation(len(x))]):
                x[index] = item

    def spawn(self, n_children: int) -> list[Any]:
        """No score is used twice, so the stand-in is independent of itself."""
        return [self] * n_children

    def __reduce__(self) -> Any:
        raise TypeError("The generator of mj.seeded cannot be copied or sent to another process.")


def _steered(name: str, quantile: Callable[..., Any]) -> Callable[..., Any]:
    original, names = getattr(_NUMPY, name), list(inspect.signature(quantile).parameters)[1:]
    # NumPy has `size` and `dtype` before `endpoint`, and after all other parameters.
    order = ["low", "high", "size", "dtype", "endpoint"] if name == "integers" else names

    def method(self: StandIn, *arguments: Any, **options: Any) -> Any:
        # NumPy's own draw checks the arguments, and shows the shape and type of the result.
        like, site = original(self, *arguments, **options), _site(name)
        given = dict(zip(order, arguments, strict=False)) | options
        given = {
            key: np.asarray(value) if isinstance(value, list | tuple) else value
            for key, value in given.items()
            if key in names
        }
        if name == "integers" and _is_too_wide(given):
            self.noisy.add(site)
            return like
        if not isinstance(like, np.ndarray):
            return type(like)(quantile(self._scores(site, 1)[0], **given))
        like[...] = quantile(self._scores(site, like.size).reshape(like.shape), **given)
        if name == "random" and like.dtype == np.float32:  # which would round up to 1
            np.minimum(like, 1 - np.finfo(np.float32).epsneg, out=like)
        return like

    return method


def _is_too_wide(bounds: dict[str, Any]) -> bool:
    ends = (bounds.get(name) for name in ("low", "high"))
    return any(np.any(np.abs(np.asarray(e, float)) > _WIDEST_SPAN) for e in ends if e is not None)


def _noisy(name: str) -> Callable[..., Any]:
    def method(self: StandIn, *arguments: Any, **options: Any) -> Any:
        self.noisy.add(_site(name))
        return getattr(_NUMPY, name)(self, *arguments, **options)

    return method


for _name in vars(_NUMPY).keys() - vars(StandIn).keys() - set(_INDIRECT):
    if not _name.startswith("_"):
        _quantile = getattr(_quantiles, _name, None)
        setattr(StandIn, _name, _steered(_name, _quantile) if _quantile else _noisy(_name))
