"""A guided model, from top to bottom: find a mode, search for others, probe, and fit the links."""

import numpy as np

from ....gaussian_process import Candidates, Mixture, Prediction
from .._laboratory import Laboratory
from .._pace import FEW_INPUTS
from ._coarse import Coarse
from ._corrected import Corrected
from ._design_points import DesignPoints
from ._frozen import Frozen, GivenUpError
from ._guide import Guide

# The shares of the evaluations that search, and that fit the links.
_SEARCH, _LINKS = 0.16, 0.14
_FIRST_SEARCH, _FIRST_LINKS = 40, 20
# A mode that is missed costs more than a wider error bar. So the checks keep what they need for
# this standard error, and at least so many. Of the rest, up to so many search again.
_GOOD_ENOUGH, _LEAST_CHECKS, _MOST_LATE = 0.025, 60, 400
# If the first samples show no slope, others are drawn with this deviation.
_WIDE = 3.0


def learnt(lab: Laboratory) -> Frozen | None:
    pace, coarse = lab.pace, lab.state.surveyed and Coarse.of(lab.state.surveyed)
    if not coarse and (pace.plan.dim <= FEW_INPUTS or not pace.is_guided):
        return None
    points = DesignPoints(lab, coarse.centres if coarse else lab.x[:0])
    if not coarse:
        points.descend(lab.x, lab.margins)
    if not coarse and not points.tangents:
        if pace.samples_well:
            raise GivenUpError
        x = _WIDE * lab.rng.standard_normal((min(pace.rows(_SEARCH / 2), lab.left // 3), pace.plan.dim))
        points.descend(x, lab.simulate(x))
        if not points.tangents:
            return _without_a_model(lab)

    if points.has_lost_one and pace.could_sample(lab.spent):
        raise GivenUpError
    model = Corrected(lab, Guide(coarse, points.planes))

    def search(size: int) -> None:
        size = min(size, lab.left - (_LEAST_CHECKS if model.has_searched else lab.left // 2))
        if points.has_lost_one or size <= 0:
            return
        x, margins, surprises = model.search(size)
        if surprises.any() and pace.samples_well and pace.could_sample(lab.spent) and not coarse:
            raise GivenUpError
        points.explain(x, margins, surprises)
        if not surprises.any():  # a mode that no sample has reached may show as a low margin
            points.descend(x, margins)
        if points.has_lost_one and pace.could_sample(lab.spent):
            raise GivenUpError

    # The first rounds are short, so that little is lost if sampling has to take over.
    model.learn(min(pace.rows(_LINKS / 4), pace.in_batches(_FIRST_LINKS)))
    first = min(pace.rows(_SEARCH / 2), pace.in_batches(_FIRST_SEARCH))
    for size in np.diff(np.minimum([0, first, 3 * first, np.inf], pace.rows(_SEARCH))).astype(int):
        search(size)
        model.use(Guide(coarse, points.planes))
    model.use(Guide(coarse, curved := points.curved()))
    model.learn(pace.rows(_LINKS / 4))
    model.refine(pace.rows(_LINKS / 2))

    spare = lab.left - (model.spread / _GOOD_ENOUGH) ** 2
    if pace.plan.target_cov:  # it leaves nothing spare, so a smaller one searches longer
        spare = min(spare, _MOST_LATE * _GOOD_ENOUGH / pace.plan.target_cov)
    search(int(min(spare, _MOST_LATE)) // pace.small * pace.small)
    if new := points.planes.modes[len(curved.modes) :]:
        model.use(Guide(coarse, curved._replace(modes=curved.modes + new)))
        model.learn(pace.rows(_LINKS / 2))
    return model.frozen(points.has_lost_one or not model.has_searched)


def _without_a_model(lab: Laboratory) -> Frozen:
    """The checks are then samples of the prior, of which nothing is foretold."""
    if lab.pace.could_sample(lab.spent):
        raise GivenUpError
    x = lab.rng.standard_normal((8 * lab.left + 8, lab.pace.plan.dim))
    ones, none = np.ones(len(x)), np.zeros((len(x), lab.margins.shape[1]), bool)
    unknown = Prediction(1e-9 * ones, np.zeros(len(x), int), none, np.outer(ones, [1, -1, 1]))
    return Frozen(Candidates(x, ones / len(x), unknown), Mixture(ones[:1], 0 * x[:1], ones[:1]), 0.0)
