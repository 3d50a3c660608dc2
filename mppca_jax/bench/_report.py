"""One self-contained HTML report: the table, and the plots of each case's first trial."""

import base64
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from .._files import atomic_write
from .._result import Result
from ..analysis import plots
from . import _table, _trials
from ._cases import Case

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__ or "", "."), autoescape=True
)


def _picture(result: Result) -> str:
    drawn: list[Any] = [plots.convergence, plots.exceedance]
    if result.probability > 0:
        drawn += [plots.weights, plots.modes, plots.ranking]
    if result._path_margins is not None:
        drawn = [plots.paths, plots.timing] if result.probability > 0 else []
    figure = Figure(figsize=(14, 7 if len(drawn) > 3 else 3.5), layout="constrained")
    for index, plot in enumerate(drawn):
        plot(result, figure.add_subplot(2 if len(drawn) > 3 else 1, 3, index + 1))
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=90)
    return base64.b64encode(buffer.getvalue()).decode()


def write_report(path: Path, report: dict[str, Any], cases: Sequence[Case], device: Any) -> None:
    """The journal keeps only numbers, so each case's first trial is run again for its plots."""
    sections = []
    for case in cases:
        ((seed, result, *_),) = _trials.results(case, case.seeds[:1], [device], 1)
        sections.append(
            {"case": case, "seed": seed, "rows": result._rows(), "picture": _picture(result)}
        )
    headings, rows = _table.cells(report)
    page = _TEMPLATES.get_template("report.html").render(
        headings=headings,
        rows=rows,
        environment=_table.describe_environment(report),
        sections=sections,
    )
    with atomic_write(path) as file:
        file.write(page.encode())
