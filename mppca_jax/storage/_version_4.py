"""Migrate a run of versions 1 to 4, in which some parts had other names."""

from typing import Any

import numpy as np

# In order, the old and the new start of a path in a method's state.
_MOVED = (
    (".tally.sums", ".sums.totals"),
    (".tally.witness_masses", ".sums.unexplained.log_masses"),
    (".tally.witness_weights", ".sums.unexplained.log_weights"),
    (".tally.doubt", ".sums.unexplained.share"),
    (".tally.", ".sums."),
)


def renamed(state: dict[str, Any]) -> dict[str, Any]:
    """A state by path, with the present paths. A user's method may have a part named as ours."""

    def moved(path: str) -> str:
        for old, new in _MOVED:
            for start in (start for start in starts if path.startswith(start + old)):
                return start + new + path.removeprefix(start + old)
        return path

    mark = ".tally.witness_masses"
    starts = [path.removesuffix(mark) for path in state if path.endswith(mark)]
    return {moved(path): leaf for path, leaf in state.items()}


def run(content: dict[str, Any]) -> dict[str, Any]:
    """Each was saved before a batch, and its state alone said which step that was."""
    position = np.zeros_like(content["counts"]["num_steps"])
    return content | {
        "calls": content["ledger"],
        "counts": content["counts"] | {"position": position},
        "state": renamed(content["state"]),
    }
