"""The passes of a JAX process."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from .. import _random
from ..compilation import Function, call_theirs, plainly
from ..evaluation import Snapshot, sharded
from ._passes import Guide, Particles, Tree, traced_pass
from ._process import Process
from ._sizes import Sizes
from ._state import Summary, summarised


class TracedPasses(eqx.Module):
    """Each pass is one compiled program, with the particles sharded over the mesh."""

    snapshot: Snapshot
    sizes: Sizes = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)
    width: int = eqx.field(static=True, default=1)

    def tree(self, guide: Guide) -> tuple[Tree, Summary]:
        call = call_theirs if self.mesh is None else plainly
        return call(Function(TracedPasses._one_pass, heavy=True, elementwise=True), self, guide)

    def summaries(self, guides: Sequence[Guide]) -> list[Summary]:
        return [self.tree(guide)[1] for guide in guides]

    def _one_pass(self, guide: Guide) -> tuple[Tree, Summary]:
        with self.snapshot.in_effect():
            return self._run(self.snapshot.function, guide)

    def _run(self, process: Process, guide: Guide) -> tuple[Tree, Summary]:
        sizes = self.sizes
        guide_key, start_key, steps_key, paths_key = jax.random.split(guide.key, 4)

        def each(function: Any, count: int, key: PRNGKeyArray, *states: Any) -> Particles:
            given = *states, _random.split(key, count)
            given = jax.tree.map(lambda leaf: sharded(leaf, self.mesh), given)
            return process._particles(jax.vmap(function)(*given))

        tree = traced_pass(
            guide._replace(key=guide_key),
            each(process._started, sizes.num_starts, start_key),
            lambda states, key: each(process._stepped, sizes.num_particles, key, states),
            sizes.num_particles,
            steps_key,
        )
        return summarised(tree, sizes.slots[1], paths_key)
