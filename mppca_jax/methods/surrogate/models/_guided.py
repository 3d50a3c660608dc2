"""A guided model, from top to bottom: find a mode, search for others, probe, and fit the links."""

import functools

import numpy as np

from ....gaussian_process import Candidates, Mixture, Prediction
from .._laboratory import Laboratory
from .._pace import FEW_INPUTS, MOST_EVALUATIONS
from ._coarse import Coarse
from ._corrected import Corrected
from ._design_points import DesignPoints
from ._frozen import Frozen, GivenUpError
from ._guide import Guide

# The shares of what the first descent leaves that search, and that fit the links.
_SEARCH, _LINKS = 0.2, 0.14
_FIRST_SEARCH, _FIRST_LINKS = 40, 20
# A mode that is missed costs more than a wider error bar. So the checks keep what they need for
# this standard error, which falls beyond so many evaluations.
_GOOD_ENOUGH, _FEW_RUNS = 0.025, 600
# They keep at least this share, and so many. Up to so many of the rest search again.
_CHECKS, _LEAST_CHECKS, _MOST_LATE = 0.25, 60, 400
# If the first samples show no slope, others are drawn with this deviation.
_WIDE = 3.0
# Sampling learns more modes than these for less than differences do.
_FEW_MODES = 2


def learnt(lab: Laboratory) -> Frozen | None:
    """None if the run suits the Gaussian process better."""
    pace, coarse = lab.pace, lab.state.surveyed and Coarse.of(lab.state.surveyed)
    if not coarse and (pace.plan.dim <= FEW_INPUTS or not pace.is_guided):
        return None
    points = DesignPoints(lab, coarse.centres if coarse else lab.x[:0])
    if not coarse and not _finds_a_mode(lab, points):
        return _without_a_model(lab)
    _give_up_if_irregular(lab, points)
    model = Corrected(lab, Guide(coarse, points.planes))
    search = functools.partial(_searched, lab, points, model)
    rest = max(pace.evaluations - lab.spent, pace.evaluations // 2)
    searching, linking = (pace.in_batches(share * rest) for share in (_SEARCH, _LINKS / 4))

    # The first rounds are short, so that little is lost if sampling has to take over.
    model.learn(min(linking, pace.in_batches(_FIRST_LINKS)))
    first, is_clean = pace.in_batches(min(searching / 2, _FIRST_SEARCH)), False
    for size in np.diff(np.minimum([0, first, 3 * first, searching], searching)):
        is_clean = search(int(size), is_clean)
    model.use(Guide(coarse, points.curved()))
    model.learn(linking)
    model.refine(2 * linking)

    count = len(points.tangents)
    is_clean = search(_spare(lab, model), is_clean)
    is_clean = is_clean or search(first, False)
    if len(points.tangents) > count:
        model.learn(2 * linking)
    return model.frozen(points.has_lost_one or not is_clean)


def _finds_a_mode(lab: Laboratory, points: DesignPoints) -> bool:
    points.descend(lab.x, lab.margins)
    if not points.tangents:
        if lab.pace.samples_well:
            _give_up_if_possible(lab)
        size = min(lab.pace.in_batches(_SEARCH / 2 * lab.pace.evaluations), lab.left // 3)
        x = _WIDE * lab.rng.standard_normal((size, lab.pace.plan.dim))
        points.descend(x, lab.simulate(x))
    return bool(points.tangents)


def _searched(
    lab: Laboratory, points: DesignPoints, model: Corrected, size: int, was_clean: bool
) -> bool:
    """Search and follow. It gives whether the latest search has shown no new mode."""
    kept = _LEAST_CHECKS if was_clean else min(_LEAST_CHECKS, lab.left // 2)
    size = min(size, lab.left - kept)
    if points.has_lost_one or size <= 0:
        return was_clean
    (x, margins, surprises), count = model.search(size), len(points.tangents)
    if surprises.any() and lab.pace.samples_well and not model.guide.coarse:
        _give_up_if_possible(lab)
    points.explain(x, margins, surprises)
    if not surprises.any():  # a mode that no sample has reached may show as a low margin
        points.descend(x, margins)
    _give_up_if_irregular(lab, points)
    if new := points.planes.modes[count:]:
        model.use(model.guide.with_modes(new))
    return not new


def _spare(lab: Laboratory, model: Corrected) -> int:
    """The evaluations that the checks can do without."""
    pace = lab.pace
    spare = lab.left - (model.spread / _GOOD_ENOUGH) ** 2 * max(pace.evaluations / _FEW_RUNS, 1)
    spare = min(spare, lab.left - _CHECKS * pace.evaluations)
    if pace.plan.target_cov:  # none is spare then, but a smaller target is worth a longer search
        spare = min(spare, 2 * _MOST_LATE * (_GOOD_ENOUGH / pace.plan.target_cov) ** 2)
    return int(min(spare, _MOST_LATE)) // pace.small * pace.small


def _give_up_if_irregular(lab: Laboratory, points: DesignPoints) -> None:
    many = points.num_distinct > _FEW_MODES and not lab.pace.plan.gradients
    if points.has_lost_one or many:
        _give_up_if_possible(lab)


def _give_up_if_possible(lab: Laboratory) -> None:
    if lab.pace.could_sample(lab.spent):
        raise GivenUpError


def _without_a_model(lab: Laboratory) -> Frozen:
    """The checks are then samples of the prior, of which nothing is foretold."""
    _give_up_if_possible(lab)
    x = lab.rng.standard_normal((min(8 * lab.left + 8, MOST_EVALUATIONS), lab.pace.plan.dim))
    ones, none = np.ones(len(x)), np.zeros((len(x), lab.margins.shape[1]), bool)
    unknown = Prediction(1e-9 * ones, np.zeros(len(x), int), none, np.outer(ones, [1, -1, 1]))
    return Frozen(
        Candidates(x, ones / len(x), unknown), Mixture(ones[:1], 0 * x[:1], ones[:1]), False
    )
