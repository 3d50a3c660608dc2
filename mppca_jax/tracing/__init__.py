"""The one walker of jaxprs, under keyed simulators, unfolding, snapshots and rollouts."""

from ._digest import Digest, as_of, digest_of
from ._jaxprs import (
    NATIVE_PRIMITIVE,
    bare,
    bound,
    called,
    is_key,
    library_name,
    live_equations,
    makers_of,
    place_of,
    primitives_of,
    scan_parts,
    variables_of,
    walk,
    while_parts,
)

__all__ = [
    "NATIVE_PRIMITIVE",
    "Digest",
    "as_of",
    "bare",
    "bound",
    "called",
    "digest_of",
    "is_key",
    "library_name",
    "live_equations",
    "makers_of",
    "place_of",
    "primitives_of",
    "scan_parts",
    "variables_of",
    "walk",
    "while_parts",
]
