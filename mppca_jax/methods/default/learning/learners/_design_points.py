"""A plane at each design point that the search found."""

from dataclasses import replace
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ....._numerics import matmul, normalize, relative_weights, select
from ...._protocol import DESIGN_POINTS
from ...._settings import Settings
from ...search import Modes, most_points
from .._learner import Lesson
from .._planes import Planes

# A design point may be a corner's, or one of many along a curve. So its layers start wide.
_PROFILE = 0.2, 0.35, 0.45


class DesignPoints(Planes):
    profile: tuple[float, ...] = eqx.field(static=True)
    route: ClassVar[int] = DESIGN_POINTS

    @classmethod
    def empty(cls, run: Settings) -> Self:
        profile = (0.0, 0.0, 1.0) if run.method.rank == 0 else _PROFILE
        return cls.with_slots(most_points(run), run.plan.dim, block=8, profile=profile)

    def given(self, modes: Modes) -> Self:
        planes = self.through(modes.points)
        return select(modes.withheld, planes, planes._offered())

    def insists(self, lesson: Lesson) -> Array:
        return self.used[0] & (lesson.share == 0) & lesson.level.arrived

    def wants(self, run: Settings, lesson: Lesson) -> Array:
        return self.insists(lesson)

    def fitted(self, run: Settings, lesson: Lesson, key: PRNGKeyArray, gradients: None) -> Self:
        return self._offered()

    def _offered(self) -> Self:
        """A plane claims the root of its probability, which may be far above that of its mode."""
        claims = relative_weights(jnp.where(self.used, -(self.offsets**2) / 4, -jnp.inf))
        claims = normalize(claims / self.overlaps(matmul(self.normals, self.normals.T)))
        return replace(self, weights=jnp.outer(claims, jnp.array(self.profile)))
