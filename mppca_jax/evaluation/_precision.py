"""Hold a JAX cost in float32 against the same cost in float64, where rounding may matter."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import _checks
from ..compilation import in_float64
from ..inputs import REMEDY, Inputs, Named, discrete_blocks, functions_of, on_device, strained
from ..tracing import primitives_of
from . import _traced

NUM_SAMPLES = 32
# A margin that rounding shifts by this much of its spread moves a rare probability by about 1%.
_SHIFT = 0.003
# A chaotic system differs too, but to either side.
_ONE_SIDED = 0.9
_NEVER_FLAT = frozenset(
    """add sub mul div neg abs sqrt pow integer_pow square sin cos exp log dot_general reduce_sum
    reduce_min reduce_max cumsum slice squeeze reshape broadcast_in_dim concatenate stack unstack
    transpose convert_element_type copy iota jit scan""".split()  # noqa: SIM905
)


def require_precision(cost: Any, inputs: Inputs) -> int:
    """Refuse a cost that float32 shifts, if an input looks likely to. Gives the calls made."""
    names = strained(inputs.transform) if isinstance(inputs.transform, Named) else []
    if not names or jax.dtypes.canonicalize_dtype(float) == np.float64:
        return 0
    x = np.random.default_rng(0).standard_normal((NUM_SAMPLES, inputs.dim), np.float32)
    if (wide := in_float64(_traced.evaluate, cost, inputs, x.astype(float))) is None:
        return 0
    with _checks.outside_traces():
        narrow = np.asarray(
            _traced.compiled_evaluate(cost, on_device(inputs), jnp.asarray(x)), float
        )
    with np.errstate(all="ignore"):
        wide = np.where(np.isfinite(wide), wide, np.nan)
        spread = np.fmax.reduce(wide) - np.fmin.reduce(wide)
        shifts = (narrow - wide) / (spread / 4)
    one_sided = np.maximum(np.mean(shifts > _SHIFT, axis=0), np.mean(shifts < -_SHIFT, axis=0))
    # Underflow and overflow do not shift a margin, but erase it.
    erased = np.mean(np.abs(shifts) > 0.1, axis=0) > 0.5
    erased &= (narrow == narrow[0]).all(axis=0) | ~np.isfinite(narrow).all(axis=0)
    if np.any(faulty := (spread > 0) & ((one_sided >= _ONE_SIDED) | erased)):
        margin = np.argmax(faulty)
        raise ValueError(
            f"float32 changes the cost: at one sample it is {narrow[0, margin]:.6g}, and in "
            f"float64 {wide[0, margin]:.6g}. The likely cause is the input "
            f"{' or '.join(map(repr, names))}. {REMEDY}"
        )
    return 2 * NUM_SAMPLES


def underflows(costs: Any, real: Any) -> Any:
    """Whether costs of 0 border on the least floats, or make up the first row of a run.

    The arrays are JAX's or NumPy's. `real` is a column that marks the rows in use.
    """
    sizes, limit = abs(costs), 1e6 * np.finfo(costs.dtype).tiny
    borders = (real & (sizes == 0)).any() & (real & (sizes > 0) & (sizes < limit)).any()
    return borders | ((real[0] & (costs[0] <= 0)).all() & (costs[0] == 0).any())


def fail_in_float64(cost: Any, inputs: Inputs, x: Any) -> bool:
    """Whether these failures are failures in float64 too."""
    wide = in_float64(_traced.evaluate, cost, inputs, np.asarray(x, float))
    return wide is not None and not np.any(np.all(wide > 0, axis=1))


def ties_are_rounding(cost: Any, inputs: Inputs, x: Any, value: Any) -> bool:
    """Whether samples whose least margin is `value` in float32 differ by as much in float64."""
    if (wide := in_float64(_traced.evaluate, cost, inputs, np.asarray(x, float))) is None:
        return not has_flat_parts(cost.code.program, inputs)
    return bool(np.ptp(wide.min(axis=1)) > abs(value) / 10)


def has_flat_parts(program: Any, inputs: Inputs) -> bool:
    """Whether distinct samples may have equal margins by anything but rounding."""
    has_steps = discrete_blocks(inputs) or functions_of(inputs)
    return bool(program is None or has_steps or primitives_of(program) - _NEVER_FLAT)
