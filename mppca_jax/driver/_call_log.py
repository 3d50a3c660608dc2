"""The calls of the cost that a run from Python remembers, beside its compiled state."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from ..evaluation import assembled


@dataclasses.dataclass
class CallLog:
    """Samples are in standard normal space.

    Attributes:
        finished: by row, the margins that have come in for the waiting batch.
        errors: each sample that raised, and its error. From a version 1 file, its input instead.
        model: the digests of the model's parts, by which a resumed run tells that it is the same.
        cost_description: what a file before version 8 has in their place.
        checks: the first, the lowest and the latest sample with their margins, which a resumed
            run tries again, for a change that no digest shows.
        gradient_trial: the number of the next trial of a told gradient, or -1 once one is passed.
    """

    finished: dict[int, np.ndarray] = dataclasses.field(default_factory=dict)
    last_told: str = ""
    errors: tuple[tuple[Any, str], ...] = ()
    num_retries: int = 0
    model: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    cost_description: str = ""
    checks: tuple[tuple[np.ndarray, np.ndarray], ...] = ()
    gradient_trial: int = 0

    def add(self, x: np.ndarray, rows: np.ndarray, margins: np.ndarray, error: str | None) -> None:
        """Take the margins of some rows of the batch `x`."""
        self.finished.update(zip(rows.tolist(), margins, strict=True))
        if error is not None:
            self.errors += ((x[rows[0]].copy(), error),)
        self.check_by(x[rows], margins)

    def check_by(self, x: np.ndarray, margins: np.ndarray) -> None:
        sound = np.flatnonzero(~np.isnan(margins).any(axis=1))
        if len(sound):
            picks = sound[0], sound[np.argmin(margins[sound].min(axis=1))], sound[-1]
            new = [(x[row].copy(), margins[row].copy()) for row in picks]
            first, lowest, _ = self.checks or new
            self.checks = first, min(lowest, new[1], key=lambda check: check[1].min()), new[2]

    def stored(self) -> dict[str, Any]:
        fields, margins = dict(vars(self)), list(self.finished.values())
        rows = np.array(list(fields.pop("finished")), int)
        return fields | {
            "rows": rows,
            "margins": assembled(margins, max(map(len, margins), default=1)),
        }

    @classmethod
    def restored(cls, rows: Sequence[int], margins: Sequence[np.ndarray], **fields: Any) -> Self:
        return cls(dict(zip(map(int, rows), margins, strict=True)), **fields)
