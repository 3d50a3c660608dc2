"""Read what the user states for each input, and tabulate it."""

import math
import reprlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .. import _checks
from . import _masses, _openturns, _quantiles, _scipy
from ._conditional import Conditioning, Law
from ._marginals import Custom, Normal
from ._recipes import Recipe

_LEAST_MEASUREMENTS, _MOST_ELEMENTS = 10, 50_000
# Second differences over first ones: 1.7 for noise, about 1 for sorted noise, and less for a curve
# of over 20 points to a period.
_ROUGH = 0.3


class Entry(NamedTuple):
    """One of the user's inputs: a table, a `Custom`, a `Normal`, or else a constant."""

    name: str
    marginal: Any
    shape: tuple[int, ...]
    step: Any = None
    counts: bool = False

    @property
    def is_random(self) -> bool:
        return isinstance(self.marginal, _quantiles.Table | _masses.Table | Custom | Normal)

    @property
    def is_count(self) -> bool:
        if isinstance(self.marginal, _masses.Table):
            return not self.marginal.is_real
        return self.counts if self.is_random else self.marginal.dtype.kind != "f"

    @property
    def is_measured(self) -> bool:
        return isinstance(self.marginal, _masses.Table) and self.marginal.is_measured

    def at(self, z: float) -> np.ndarray:
        """The marginal's value where its standard normals are all `z`."""
        match self.marginal:
            case _quantiles.Table(values, knots):
                grids = [_quantiles.GRID] * len(values) if knots is None else knots
                found = [np.interp(z, *pair) for pair in zip(grids, values, strict=True)]
            case _masses.Table(values) as table:
                found = values[np.arange(len(values)), np.sum(table.edges < z, axis=1)]
            case Custom() | Normal():
                found = self.marginal(jnp.full(math.prod(self.shape), z))
            case constant:
                found = constant
        return np.reshape(found, self.shape)

    @property
    def span(self) -> np.ndarray:
        return np.array([self.at(-1.0), self.at(1.0)], float)


def entries_of(marginals: Any) -> list[Entry]:
    if isinstance(marginals, list | tuple):
        marginals = {f"x[{i}]": value for i, value in enumerate(marginals)}
    if not isinstance(marginals, Mapping):
        shown = reprlib.repr(marginals)
        raise TypeError(f"marginals must be a dict or a list of distributions; got {shown}.")
    # An object that is used many times is tabulated once.
    made, entries = {}, {}
    for name, value in list(marginals.items()):
        if not isinstance(name, str):
            raise TypeError(f"The names of inputs must be strings; got {name!r}.")
        try:
            if id(value) not in made:
                made[id(value)] = value, _recipe(value, entries)
        except RecursionError:
            raise ValueError(f"Input {name!r} is nested too deeply to be an array.") from None
        except (TypeError, ValueError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"Input {name!r} cannot be used: {error}.") from None
        recipe = made[id(value)][1]
        entries[name] = Entry(name, recipe.marginal, recipe.shape, recipe.step, recipe.counts)
        _warn_if_measured(entries[name])
    if not any(entry.is_random and math.prod(entry.shape) for entry in entries.values()):
        raise ValueError("marginals must hold at least one random input.")
    return list(entries.values())


def _recipe(value: Any, earlier: Mapping[str, Entry]) -> Recipe:
    if isinstance(value, Recipe):
        return value
    if isinstance(value, Law):
        for name in (name for name in value.given if name not in earlier):
            raise ValueError(
                f"it depends on {name!r}, which is not among the inputs before it "
                f"({', '.join(earlier) or 'there are none'})"
            )
        with _checks.outside_traces():
            return value.recipe([_typical(name, earlier) for name in value.given])
    if _openturns.is_distribution(value):
        return Recipe(_openturns.marginal(value), ())
    return Recipe(*_marginal(value))


def _typical(name: str, entries: Mapping[str, Entry]) -> Any:
    value, step = entries[name].at(0.0), entries[name].step
    if isinstance(step, Conditioning):
        parents = step.law.plain([_typical(parent, entries) for parent in step.law.given])
        return step.law(value, parents)
    return value if step is None else jax.tree.map(jnp.asarray, step)(jnp.asarray(value), {})


def _marginal(value: Any) -> tuple[Any, tuple[int, ...]]:
    if _scipy.is_unfrozen(value):
        name = getattr(value, "name", None) or value.__name__
        raise TypeError(
            f"the distribution is not frozen; give it its parameters, as in {name}(...)"
        )
    if _scipy.is_distribution(value):
        if (size := np.size(value.support()[0])) > _MOST_ELEMENTS:
            raise ValueError(
                f"it has {size:,} elements, and the limit is {_MOST_ELEMENTS:,}, since each takes "
                "a table. For many like inputs, use Inputs.from_transform"
            )
        tabulate = _masses.tabulate if _scipy.is_discrete(value) else _quantiles.tabulate
        return tabulate(value), _scipy.shape_of(value)
    if callable(value):
        try:
            shape = jax.eval_shape(value, jnp.zeros(())).shape
        except jax.errors.JAXTypeError:
            raise TypeError("JAX cannot trace it; write it with jax.numpy") from None
        if shape != ():
            raise ValueError(
                "a function must map one number to one number; see Inputs.from_transform"
            )
        return Custom(value), ()
    if not isinstance(value, jax.Array) and np.asarray(value).dtype.kind not in "biuf":
        raise TypeError(
            f"expected a univariate SciPy distribution, a number or a function; got "
            f"{reprlib.repr(value)}. For dependent inputs, give their marginals and a correlation"
        )
    return value if isinstance(value, jax.Array) else np.array(value), np.shape(value)


def _warn_if_measured(entry: Entry) -> None:
    if entry.is_random or _checks.is_traced(entry.marginal) or sum(n > 1 for n in entry.shape) != 1:
        return
    values = np.asarray(entry.marginal, float).ravel()
    if len(np.unique(values := values[np.isfinite(values)])) < _LEAST_MEASUREMENTS:
        return
    if np.linalg.norm(np.diff(values, 2)) > _ROUGH * np.linalg.norm(np.diff(values)):
        _checks.warn(
            f"Input {entry.name!r} is a constant array, so every sample gets all "
            f"{len(values):,} of its numbers. If they are measurements of one quantity, give "
            "mj.inputs.measured(data). If not, use the array in the cost itself."
        )
