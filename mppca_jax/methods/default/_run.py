"""The default run, from top to bottom: search, cut sets, learn, check, sample."""

from dataclasses import replace
from typing import Any, NamedTuple

from jaxtyping import Array, PRNGKeyArray

from ..._numerics import select, when
from ...diagnostics import MISSED_SHARE
from ...inputs import Parts
from ...proposals import MPPCA, Model
from .._fitting import prior_share_for
from .._protocol import Outcome, Step
from .._settings import Settings
from .._stages import Entry, Pipeline, Progress
from ._chains import Chains
from ._check import Check
from ._sampling import Sampling
from ._verdict import Findings, of_chains
from .cutting import Cutting
from .learning import Learning, saved_planes
from .search import Modes, Search

Stages = dict[str, Any]
# Chains mix poorly among parts, so they beat only a proposal that misses this share.
_MISSED_AMONG_PARTS = 0.5


def pipeline(run: Settings) -> Pipeline:
    """Each stage begins from the results of those before it, and none is entered twice."""

    def cut(s: Stages, key: PRNGKeyArray) -> Cutting:
        return s["cut sets"].begun()

    def needs_cut_sets(s: Stages) -> Array:
        return ~s["search"].modes.are_few_and_known | run.plan.mostly_discrete

    def learn(s: Stages, key: PRNGKeyArray) -> Learning:
        return s["learn"].begun(_modes(run, s))

    def check(s: Stages, key: PRNGKeyArray) -> Check:
        learnt = s["learn"]
        return s["check"].begun(_modes(run, s), learnt.proposal, learnt.level.log_known, key)

    def needs_chains(s: Stages) -> Array:
        too_much = _MISSED_AMONG_PARTS if run.has_parts else MISSED_SHARE
        poor = s["learn"].is_beaten_by_chains | (s["check"].unexplained_share > too_much)
        if run.has_parts:  # chains can only follow a slope
            poor &= ~s["cut sets"].is_flat
        return poor & Chains.can_start(run, s["check"].spent)

    entries = [
        Entry("search", Search),  # widen the prior, and follow what fails
        # For a system of parts: break many, and reduce what fails.
        *[Entry("cut sets", Cutting, cut, needs_cut_sets)] * run.has_parts,
        Entry("learn", Learning, learn),  # rounds of: draw, lower the thresholds, share, fit
        Entry("check", Check, check),  # measure what the proposal leaves unexplained
        # Then either subset simulation, or samples of the frozen proposal.
        Entry("chains", Chains, lambda s, _: s["chains"], needs_chains),
        Entry("sample", Sampling, lambda s, _: _frozen(run, s), lambda s: ~needs_chains(s)),
    ]
    return Pipeline(run, entries)


def _modes(run: Settings, s: Stages) -> Modes:
    return s["search"].result(run, s["cut sets"].result() if run.has_parts else None)


def _frozen(run: Settings, s: Stages) -> Sampling:
    return Sampling.after(
        s["sample"].spent,
        s["learn"],
        Findings.of(run, s["search"], _modes(run, s), s["learn"], s["check"]),
    )


class Default(NamedTuple):
    """The pipeline, as the functions of a method."""

    run: Settings

    def init(self) -> Progress:
        return pipeline(self.run).start()

    def knowing(self, progress: Progress, parts: Parts) -> Progress:
        if not self.run.has_parts:
            return progress
        cutting = replace(progress.stages["cut sets"], parts=parts)
        return replace(progress, stages=progress.stages | {"cut sets": cutting})

    def warm_init(self, saved: Model) -> Progress:
        """The saved planes count as modes that are known, and each learner takes what it can."""
        progress = self.init()
        search = progress.stages["search"]
        if isinstance(saved, MPPCA):
            search = search.knowing(saved_planes(saved, len(search.modes.points) // 2)[1])
        stages = {"search": search, "learn": progress.stages["learn"].warmed(saved)}
        return replace(progress, stages=progress.stages | stages)

    def resumed(self, fresh: Progress, so_far: Outcome, spent: Array, keeps: Array) -> Progress:
        """Go on adding to a stored estimate, or else start again from its proposal."""
        assert so_far.proposal is not None and so_far.history is not None
        warm = self.warm_init(so_far.proposal)
        s = warm.stages | {"search": replace(warm.stages["search"], spent=spent)}
        if self.run.has_parts:
            s["cut sets"] = fresh.stages["cut sets"]
        learnt = s["learn"].begun(_modes(self.run, s))
        learnt = replace(
            learnt,
            proposal=replace(learnt.proposal, prior_share=prior_share_for(so_far.log_probability)),
            sums=learnt.sums.holding(so_far),
            history=learnt.history.extended(so_far.history),
        )
        sampling = Sampling.after(spent, learnt, Findings.behind(self.run, so_far))
        again = replace(warm, stages=s)
        frozen = pipeline(self.run).with_state(again, "sample", sampling)
        return select(keeps, frozen, again)

    def steps(self) -> list[Step]:
        return list(pipeline(self.run).steps().values())

    def loops(self) -> list[range]:
        return pipeline(self.run).loops()

    def usual_steps(self) -> list[int]:
        names = list(pipeline(self.run).steps())
        cutting = ["cut sets 0", "cut sets 1"] * (
            self.run.has_parts and self.run.plan.mostly_discrete
        )
        usual = "search 0", *cutting, "learn", "learn 0", "check", "sample", "sample 0"
        return [names.index(name) for name in usual]

    def done(self, progress: Progress) -> Array:
        return pipeline(self.run).is_done(progress)

    def finish(self, progress: Progress) -> Outcome:
        run, s, is_in = self.run, progress.stages, pipeline(self.run).is_in
        sampling = select(is_in(progress, "sample"), s["sample"], _frozen(run, s))
        earlier = sampling.findings, s["learn"].level, s["check"]
        return when(
            is_in(progress, "chains"),
            lambda sampled: of_chains(s["chains"].outcome(run), sampled, *earlier),
            sampling.outcome(run),
        )

    @staticmethod
    def progress(progress: Progress) -> tuple[Array, Array, Array]:
        s, rounds = progress.stages, progress.stages["learn"].history.length
        shown = rounds, *s["learn"].level.progress(s["sample"].sums)
        depth, *rest = s["chains"].progress()
        return select(s["chains"].spent > 0, (rounds + depth, *rest), shown)
