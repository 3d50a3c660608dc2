"""A stand-in for `numpy.random.Generator`, whose draws are made from given normal scores."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from ..inputs import hiding_no_rare_value
from . import _quantiles
from ._scores import Scores, site_of

# A float's digits cannot tell more integers than this apart evenly.
_WIDEST_SPAN = 2**40
_NUMPY = np.random.Generator
# From one state, these methods make the same draw as the one that they are built on.
_BUILT_ON = {
    "normal": "standard_normal",
    "lognormal": "standard_normal",
    "uniform": "random",
    "exponential": "standard_exponential",
    "gamma": "standard_gamma",
}


class _Bits:
    """Its `state` is the place in a stand-in's draws. Any other use of it is noise."""

    def __init__(self, owner: "StandIn") -> None:
        self._owner = owner

    def __getattr__(self, name: str) -> Any:
        self._owner.scores.noisy.add(site_of("bit_generator"))
        return getattr(self._owner.scores.bits, name)

    @property
    def state(self) -> dict[str, Any]:
        owner = self._owner
        return {**owner.scores.bits.state, "draws": (id(owner), owner.position)}

    @state.setter
    def state(self, state: Any) -> None:
        owner, (identity, position) = self._owner, state.get("draws", (None, 0))
        if identity != id(owner):
            raise ValueError(
                "The generator of mj.seeded takes only a state of its own, of this run."
            )
        owner.scores.bits.state, owner.position = state, position


class StandIn(np.random.Generator):
    """It remembers its draws, to make them again after its state was put back."""

    def __init__(self, scores: Scores) -> None:
        super().__init__(scores.bits)
        self.scores, self.position, self._kinds, self._drawn = scores, 0, [], []

    @property
    def bit_generator(self) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return _Bits(self)

    def _take(self, method: str, count: int) -> np.ndarray:
        kind, start = _BUILT_ON.get(method, method), self.position
        self.position += count
        if set(self._kinds[start : self.position]) - {kind}:
            raise ValueError(
                f"After its state was put back, the generator of mj.seeded is asked for {method} "
                "where it gave another distribution. Draw what both designs share once."
            )
        again = self._drawn[start : self.position]
        fresh = self.scores.take(site_of(method), count - len(again))
        self._drawn += fresh.tolist()
        self._kinds += [kind] * len(fresh)
        return np.append(again, fresh) if again else fresh

    def choice(
        self,
        a: Any,
        size: Any = None,
        replace: bool = True,
        p: Any = None,
        axis: int = 0,
        shuffle: bool = True,
    ) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        if replace and p is None:  # NumPy draws through `integers`
            return _NUMPY.choice(self, a, size, replace, p, axis, shuffle)
        like = _NUMPY(self.scores.bits).choice(a, size, replace, p, axis, shuffle)
        items, shape = np.asarray(a), np.empty(() if size is None else size, bool).shape
        z = self._take("random", int(np.prod(shape)))
        if p is None:
            chosen = _without_replacement(z, items.shape[axis] if items.ndim else int(items))
        else:
            chosen = _by_chances(z, np.array(p, float), replace)
        if not items.ndim:
            return chosen.reshape(shape) if isinstance(like, np.ndarray) else int(chosen[0])
        taken = items.take(chosen.reshape(shape), axis)
        return np.asarray(taken, like.dtype) if isinstance(like, np.ndarray) else taken

    def permutation(self, x: Any, axis: int = 0) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        x = np.arange(x) if isinstance(x, int | np.integer) else np.asarray(x)
        return x.take(np.argsort(self._take("permutation", x.shape[axis])), axis)

    def shuffle(self, x: Any, axis: int = 0) -> None:  # pyright: ignore[reportIncompatibleMethodOverride]
        if isinstance(x, np.ndarray):
            x[...] = x.take(self.permutation(x.shape[axis]), axis)
        else:
            for index, item in enumerate([x[i] for i in self.permutation(len(x))]):
                x[index] = item

    def spawn(self, n_children: int) -> list[Any]:
        """No score is used twice, so they are independent."""
        return [StandIn(self.scores) for _ in range(n_children)]

    def __reduce__(self) -> Any:
        raise TypeError("The generator of mj.seeded cannot be copied or sent to another process.")


def _by_chances(z: np.ndarray, chances: np.ndarray, replace: bool) -> np.ndarray:
    if replace or len(z) < 2:
        order, edges = hiding_no_rare_value(chances / chances.sum())
        return order[np.searchsorted(edges, z)]
    chosen = np.zeros(len(z), int)
    for turn in range(len(z)):
        chosen[turn] = _by_chances(z[turn : turn + 1], chances, True)[0]
        chances[chosen[turn]] = 0
    return chosen


def _without_replacement(z: np.ndarray, count: int) -> np.ndarray:
    """The first turns of a Fisher-Yates shuffle, which hold only the items that have moved."""
    moved, chosen = {}, []
    for turn, place in enumerate(_quantiles.integers(z, np.arange(len(z)), count).tolist()):
        chosen.append(moved.get(place, place))
        moved[place] = moved.get(turn, turn)
    return np.array(chosen, int)


def _steered(name: str, quantile: Callable[..., Any]) -> Callable[..., Any]:
    original, names = getattr(_NUMPY, name), list(inspect.signature(quantile).parameters)[1:]
    # NumPy has `size` and `dtype` before `endpoint`, and after all other parameters.
    order = ["low", "high", "size", "dtype", "endpoint"] if name == "integers" else names

    def method(self: StandIn, *arguments: Any, **options: Any) -> Any:
        # NumPy's own draw checks the arguments, and shows the shape and type of the result.
        like = original(self, *arguments, **options)
        given = dict(zip(order, arguments, strict=False)) | options
        given = {
            k: np.asarray(v, float)[()] for k, v in given.items() if k in names and v is not None
        }
        if name == "integers" and any(np.any(abs(end) > _WIDEST_SPAN) for end in given.values()):
            self.scores.noisy.add(site_of(name))
            return like
        z = self._take(name, np.size(like))
        with np.errstate(all="ignore"):
            if not isinstance(like, np.ndarray):
                return type(like)(np.ravel(quantile(z[0], **given))[0])
            like[...] = quantile(z.reshape(like.shape), **given)
        if name == "random" and like.dtype == np.float32:  # which would round up to 1
            np.minimum(like, 1 - np.finfo(np.float32).epsneg, out=like)
        return like

    return method


def _noisy(name: str) -> Callable[..., Any]:
    def method(self: StandIn, *arguments: Any, **options: Any) -> Any:
        self.scores.noisy.add(site_of(name))
        return getattr(_NUMPY, name)(self, *arguments, **options)

    return method


# `multivariate_normal` makes its draws through `standard_normal`.
for _name in vars(_NUMPY).keys() - vars(StandIn).keys() - {"multivariate_normal"}:
    if not _name.startswith("_"):
        _quantile = getattr(_quantiles, _name, None)
        setattr(StandIn, _name, _steered(_name, _quantile) if _quantile else _noisy(_name))
