"""What the answers to further questions share: their printed table, and their warning."""

import html
from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from .. import _checks
from .._result import UnreliableEstimateWarning

# A longer table shows so many of its rows, evenly spaced.
_MOST_ROWS = 25


class Answer:
    """Prints as a table, followed by its `message`."""

    ok: bool
    message: str

    def _rows(self) -> Sequence[Sequence[str]]:
        """The headings, and then the cells."""
        raise NotImplementedError

    def _shown(self) -> list[Sequence[str]]:
        headings, *rows = self._rows()
        chosen = np.linspace(0, len(rows) - 1, min(len(rows), _MOST_ROWS)).round().astype(int)
        return [headings, *(rows[index] for index in chosen)]

    def __repr__(self) -> str:
        rows = self._shown()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
        return "\n".join([*lines, self.message])

    def _repr_html_(self) -> str:
        rows = (
            "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
            for index, row in enumerate(self._shown())
            for tag in ["td" if index else "th"]
        )
        table = "".join(f"<tr>{row}</tr>" for row in rows)
        return f"<table>{table}</table><p>{html.escape(self.message)}</p>"


SomeAnswer = TypeVar("SomeAnswer", bound=Answer)


def warned(answer: SomeAnswer) -> SomeAnswer:
    if not answer.ok:
        _checks.warn(answer.message, UnreliableEstimateWarning)
    return answer


def with_error(value: float, error: float) -> str:
    return f"{value:.4g} +- {error:.2g}"
