"""From one sample to a design point, and the curvature there, at as few gradients as can be."""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from .._laboratory import Laboratory
from ._link import FEW_MARGINS

# In standard deviations: how near to the boundary and to its own normal a design point must lie,
# how far into failure a step aims, and how far from the origin any may lead.
_ON_BOUNDARY, _IN_LINE, _INSIDE, _FARTHEST = 0.15, 0.25, 0.05, 10.0
_MOST_STEPS, _LANDING_STEPS = 12, 3
# A step out of failure that turns the normal by more has reached another mode's slope.
_SAME_SLOPE = 0.5
# Design points this near are one. A normal faces one if their cosine is above the second number.
_SAME_POINT, _FACING = 1.0, 0.25
# The length of a probe, and the curvature below which no probability changes.
_PROBE, _FLAT = 0.4, 0.004


class Tangent(NamedTuple):
    """The plane `x @ normal = offset`, which touches the boundary near `point`.

    Attributes:
        turns: the normals on the way there, which show directions in which the boundary bends.
    """

    point: Float[np.ndarray, " dim"]
    normal: Float[np.ndarray, " dim"]
    offset: float
    margin: int
    turns: Float[np.ndarray, "steps dim"]


class Follower:
    """Minimises |x| on one margin's boundary, by sequential quadratic programming with BFGS.

    Attributes:
        best: of the planes met near the boundary, the one whose point is nearest to the origin.
    """

    def __init__(self, lab: Laboratory, margin: int, limit: float) -> None:
        """No gradient but the first is taken beyond `limit` evaluations."""
        self._lab, self._margin, self._limit = lab, margin, limit
        self.best: Tangent | None = None

    def _value(self, x: np.ndarray) -> float:
        margins = self._lab.margins_at(x)
        if len(margins) > FEW_MARGINS:
            self._margin = int(np.argmin(margins))
        return float(margins[self._margin])

    def _affords(self) -> bool:
        return self._lab.spent + self._lab.pace.gradient_price + _LANDING_STEPS <= self._limit

    def follow(self, x: np.ndarray, known: list[np.ndarray], far: float) -> Tangent | bool:
        """A new design point; True if the way leads to a `known` one or stays beyond `far`.

        False if it is lost, as at a step or a corner.
        """
        value, inverse, normals = self._value(x), np.eye(len(x)), []
        last, began_failing = None, value <= 0

        def is_known(x: np.ndarray) -> bool:
            """A failure whose own slope does not face that mode has only slipped out of its own."""
            reached = (point for point in known if np.linalg.norm(x - point) < _SAME_POINT)
            return any(
                not began_failing or normals[0] @ point > _FACING * np.linalg.norm(point)
                for point in reached
            )

        # Differences are dear, and sampling would put them to better use.
        is_hasty = (
            self._lab.pace.could_sample(self._lab.spent) and not self._lab.pace.plan.gradients
        )
        for _ in range(_MOST_STEPS // (1 + is_hasty)):
            (slope,) = self._lab.slopes(x[None], np.array([self._margin]))
            length = float(np.linalg.norm(slope))
            strayed = last is not None and last[1] <= 0 < value
            strayed = strayed and -slope @ normals[-1] < _SAME_SLOPE * length
            if not (length and np.isfinite(value)) or strayed:
                if last is None or not self._affords():
                    break
                value = self._value(x := (x + last[0]) / 2)
                continue
            normals.append(normal := -slope / length)
            offset = float(normal @ x + value / length)
            if offset > far and (value <= 0 or not began_failing):
                return True
            if last is not None:
                moved = x - last[0]
                inverse = _updated(inverse, moved, moved + last[3] * (slope - last[2]))
            aside = np.linalg.norm(x - (x @ normal) * normal)
            found = Tangent(x, normal, offset, self._margin, np.array(normals[:-1]))
            if abs(value) < length and (
                not self.best or np.linalg.norm(x) < np.linalg.norm(self.best.point)
            ):
                self.best = found
            if abs(value) < _ON_BOUNDARY * length and aside < _IN_LINE:
                return is_known(x) or (not _is_near_any(x, known) and found)
            aim = value + _INSIDE * length
            multiplier = (aim - slope @ inverse @ x) / (slope @ inverse @ slope)
            last, x = (x, value, slope, multiplier), x - inverse @ (x + multiplier * slope)
            x *= min(_FARTHEST / np.linalg.norm(x), 1)
            if value <= 0 and is_known(x):
                return True
            x, value, gap = self._landed(x, normal, length)
            if abs(gap) < 2 * _ON_BOUNDARY and is_known(x):
                return True
            if not self._affords():  # the last normal has to serve
                is_near = abs(gap) < 2 * _ON_BOUNDARY
                return is_near and found._replace(point=x, offset=float(normal @ x + gap))
        return False

    def _landed(self, x: np.ndarray, normal: np.ndarray, slope: float) -> tuple:
        """By secants along the normal: a point nearer the boundary, its margin and its distance."""
        value = self._value(x)
        for _ in range(_LANDING_STEPS):
            if not np.isfinite(value) or abs(value) < _ON_BOUNDARY * slope:
                break
            move = float(np.clip(value / slope + _INSIDE, -2, 2))
            other = self._value(x + move * normal)
            if not abs(other) < abs(value) and not other * value < 0:
                break
            slope = (value - other) / move if np.isfinite(other) else slope
            x, value = x + move * normal, other
        return x, value, value / slope


def _is_near_any(x: np.ndarray, known: list[np.ndarray]) -> bool:
    return any(np.linalg.norm(x - point) < _SAME_POINT for point in known)


def _updated(inverse: np.ndarray, moved: np.ndarray, change: np.ndarray) -> np.ndarray:
    """BFGS, for the inverse of the Lagrangian's Hessian. A concave step is passed over."""
    if (product := moved @ change) <= 0.2 * moved @ moved:
        return inverse
    pulled = inverse @ change / product
    inverse = inverse - np.outer(moved, pulled) - np.outer(pulled, moved)
    return inverse + np.outer(moved, moved) * (1 + change @ pulled) / product


def mirrored(lab: Laboratory, mode: Tangent) -> Tangent | None:
    """The same plane on the other side, if a limit there makes the opposite ray fail too."""
    places = mode.offset * np.array([0.5, 0.9, 1.1, 1.5])
    if np.min(lab.simulate(-places[-1:, None] * mode.normal)) > 0:
        return None
    margins = np.r_[lab.simulate(-places[:-1, None] * mode.normal), lab.margins[-4:-3]]
    margin = int(np.argmin(margins[-1]))
    values = np.clip(margins[:, margin], -1e30, 1e30)
    if (first := int(np.argmax(values <= 0))) == 0:
        return None
    offset = float(np.interp(0, values[[first, first - 1]], places[[first, first - 1]]))
    return Tangent(-mode.point, -mode.normal, offset, margin, mode.turns)


def curvature(lab: Laboratory, mode: Tangent, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The boundary's principal axes and curvatures, by block Lanczos with so many gradients.

    Each probe gives the slope of the level surface, which no rescaling of the margin changes.
    """
    dim, block = len(mode.point), lab.pace.small if lab.pace.plan.gradients else 1
    count = min(count, dim - 1)
    probes, bends = np.zeros((0, dim)), np.zeros((0, dim))
    starts = mode.turns.reshape(-1, dim)[::-1]
    while size := min(block, count - len(probes)):
        wanted = np.r_[starts, np.zeros((size, dim))][:size] + 1e-5 * lab.rng.normal(
            size=(size, dim)
        )
        new = np.linalg.qr(np.r_[mode.normal[None], probes, wanted].T)[0].T[-size:]
        slopes = lab.slopes(mode.point + _PROBE * new, np.full(size, mode.margin))
        along = -slopes @ mode.normal
        sound = (along > 0.05 * np.linalg.norm(slopes, axis=1))[:, None]
        starts = (
            np.where(sound, slopes / np.where(sound, along[:, None], 1) + mode.normal, 0) / _PROBE
        )
        probes, bends = np.r_[probes, new], np.r_[bends, starts]
        if len(probes) > 1 and np.linalg.norm(bends[-max(size, 2) :]) < _FLAT:
            break
    if not len(probes):
        return probes.T, np.zeros(0)
    # The least symmetric matrix that has these products, within the span of all that was seen.
    span = scipy.linalg.orth(np.r_[probes, bends].T)
    probes, bends = probes @ span, bends @ span
    matrix = bends.T @ probes - probes.T @ (probes @ bends.T) @ probes / 2
    curvatures, axes = np.linalg.eigh(matrix + matrix.T)
    kept = [index for index in np.argsort(-np.abs(curvatures)) if abs(curvatures[index]) > _FLAT]
    return span @ axes[:, kept], curvatures[kept]
