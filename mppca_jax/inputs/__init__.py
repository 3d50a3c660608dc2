"""The user's random variables, as a transform of independent standard normals."""

from ._categories import Category, categories
from ._conditional import conditional
from ._fields import field
from ._inputs import Inputs
from ._moments import by_moments
from ._recipes import measured, seed

# isort: split
# For the other packages, and not public.
from ._categories import Labelling as Labelling, labelled as labelled
from ._conditional import Conditioning as Conditioning, Law as Law
from ._fields import Expansion as Expansion
from ._held import held as held
from ._inputs import (
    as_inputs as as_inputs,
    continuous_marginals as continuous_marginals,
    counts_of as counts_of,
    discrete_blocks as discrete_blocks,
    discrete_edges as discrete_edges,
    each as each,
    exact_values as exact_values,
    functions_of as functions_of,
    on_device as on_device,
    with_functions as with_functions,
    with_unique_factors as with_unique_factors,
)
from ._marginals import (
    Continuous as Continuous,
    Custom as Custom,
    Discrete as Discrete,
    Normal as Normal,
    Piecewise as Piecewise,
)
from ._masses import HIDDEN as HIDDEN, hiding_no_rare_value as hiding_no_rare_value
from ._named import Derived as Derived, Named as Named
from ._parts import (
    FEW_CELLS as FEW_CELLS,
    MANY_INPUTS as MANY_INPUTS,
    Parts as Parts,
    has_steps as has_steps,
    parts_of as parts_of,
)
from ._ranges import REMEDY as REMEDY, strained as strained
from ._recipes import Seeding as Seeding
from ._saturation import beyond_the_data as beyond_the_data, saturated as saturated

__all__ = [
    "Category",
    "Inputs",
    "by_moments",
    "categories",
    "conditional",
    "field",
    "measured",
    "seed",
]


def __dir__() -> list[str]:
    return __all__
