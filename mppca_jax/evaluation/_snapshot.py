"""Keep a plain function's compiled run from outliving the values that it reads.

`jit` knows a function by its identity. A user who changes a global or an attribute and calls
`estimate` again never asked for `jit`, and would get the old system's probability.
"""

import hashlib
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import _checks
from ..inputs import Inputs
from ._traced import many_samples


class Snapshot:
    """A cost that equals another only if it is the same object and still computes the same."""

    def __init__(self, cost: Any, program: str | None) -> None:
        self._cost, self._identity = (
            cost,
            (id(getattr(cost, "__self__", cost)), getattr(cost, "__func__", None), program),
        )
        self.batch = getattr(cost, "batch", None)

    def __call__(self, value: Any) -> Any:
        return self._cost(value)

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and self._identity == other._identity


def as_it_is_now(cost: Any, inputs: Inputs) -> Any:
    """`cost`, keyed by its present jaxpr. A pytree, such as an Equinox module, needs no key."""
    if not jax.tree_util.all_leaves([cost]):
        return cost
    x = jax.ShapeDtypeStruct((1, inputs.dim), jnp.zeros(()).dtype)
    try:
        values = jax.eval_shape(jax.vmap(inputs.__call__), x)
        traced = jax.make_jaxpr(lambda values: many_samples(cost, values))(values)
    except Exception:  # the run traces it again, and explains the fault
        return Snapshot(cost, None)
    digest = hashlib.sha256(re.sub(r"0x[0-9a-f]+", "", str(traced)).encode())
    for constant in traced.consts:
        if _checks.is_traced(constant):
            digest.update(str(id(constant)).encode())
        else:
            is_key = jnp.issubdtype(constant.dtype, jax.dtypes.prng_key)
            digest.update(
                np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes()
            )
    return Snapshot(cost, digest.hexdigest())
