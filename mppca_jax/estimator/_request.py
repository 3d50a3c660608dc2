"""The arguments of `estimate`, but for the cost and its inputs."""

import dataclasses
from pathlib import Path
from typing import Any

from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from ..proposals import GMM, MPPCA


@dataclasses.dataclass(frozen=True)
class Request:
    key: PRNGKeyArray
    method: Any
    max_evaluations: int | None
    target_cov: float | None
    progress: bool
    mesh: Mesh | None
    checkpoint: Path | None = None
    warm_start: MPPCA | GMM | None = None
    assume_same_model: bool = False
    coarse: Any = None
    coarse_evaluations: int | None = None

    def require_python(self, traced: bool) -> None:
        """For a black box or a checkpoint."""
        if self.mesh is not None:
            raise ValueError(
                "mesh works only with a JAX cost and no checkpoint; a black box takes an executor."
            )
        if traced:
            raise ValueError(
                "A black box or a checkpoint needs Python between batches: call estimate "
                "outside jit and vmap."
            )
