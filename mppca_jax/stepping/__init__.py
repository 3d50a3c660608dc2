"""Fast batched rollouts of time-stepping simulators with a small state."""

from ._rollout import rollout

__all__ = ["rollout"]
