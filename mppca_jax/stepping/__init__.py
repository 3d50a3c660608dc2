"""Fast batched rollouts of time-stepping simulators with a small state."""

from ._rollout import rollout

# isort: split
# For the other packages, and not public.
from ._rollout import plain_rollout as plain_rollout

__all__ = ["rollout"]


def __dir__() -> list[str]:
    return __all__
