"""The progress display, for a terminal or a notebook."""

from typing import Any

import jax.numpy as jnp

from .._checks import without_warnings
from ._job import Job
from ._steps import Carry


def snapshot(carry: Carry, job: Job) -> tuple[Any, ...]:
    """The evaluations, level, threshold and running estimate."""
    return carry.num_evaluations, *map(jnp.asarray, job.method.progress(carry.state))


class Display:
    """One bar over the most evaluations that the run may spend."""

    def __init__(self, total: int) -> None:
        self.total, self._bar = total, None

    def show(self, evaluations: Any, level: Any, threshold: Any, estimate: Any) -> None:
        self.report(evaluations, f"level {int(level)}, threshold {float(threshold):.3g}", estimate)

    def report(self, evaluations: Any, stage: str, estimate: Any) -> None:
        if self._bar is None:
            with without_warnings():  # without widgets, a notebook gets the text bar
                from tqdm.auto import tqdm
            layout = "{desc} |{bar}| {n:,}/{total:,} evaluations [{elapsed}]"
            self._bar = tqdm(total=self.total, bar_format=layout)
        shown = f"{float(estimate):.3g}" if estimate > 0 else "none yet"
        self._bar.n, self._bar.total = int(evaluations), self.total
        self._bar.set_description_str(f"{stage}, estimate {shown}")

    def count(self, evaluations: int) -> None:
        if self._bar is not None:
            self._bar.update(evaluations - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
