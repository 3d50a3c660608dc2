"""The summary table, as text cells and in the terminal."""

from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ._terminal import printable

_COLUMNS = {
    "problem": ("problem", "s"),
    "method": ("method", "s"),
    "probability": ("estimate", ".3e"),
    "reference": ("reference", ".3e"),
    "bias": ("rel. error", "+.1%"),
    "rmse": ("RMSE", ".1%"),
    "ok": ("ok", "s"),
    "evaluations": ("evaluations", ",.0f"),
    "nll": ("NLL", ".2f"),
    "coverage": ("coverage", ".3f"),
    "ndb": ("NDB/C", ".3f"),
    "trajectory_coverage": ("path coverage", ".3f"),
    "trajectory_ndb": ("path NDB/C", ".3f"),
    "compile_seconds": ("compile s", ".1f"),
    "seconds": ("run s", ".3f"),
}


def cells(report: dict[str, Any]) -> tuple[list[str], list[list[str]]]:
    """The headings and rows, without the columns that no case fills."""
    cases = [case | {"ok": f"{case['num_ok']}/{case['num_trials']}"} for case in report["cases"]]
    shown = [name for name in _COLUMNS if any(case.get(name) is not None for case in cases)]
    rows = [
        ["-" if case.get(name) is None else format(case[name], _COLUMNS[name][1]) for name in shown]
        for case in cases
    ]
    return [_COLUMNS[name][0] for name in shown], rows


def describe_environment(report: dict[str, Any]) -> str:
    return ", ".join(f"{name} {value}" for name, value in report["environment"].items())


def show(report: dict[str, Any]) -> None:
    headings, rows = cells(report)
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, padding=(0, 1, 0, 0))
    for index, heading in enumerate(headings):
        table.add_column(heading, justify="left" if index < 2 else "right")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))  # so a label is never markup
    console = Console(width=1000, highlight=False)  # a narrow terminal wraps; no digit is cut
    console.print(table)
    console.print(Text(describe_environment(report)))
