"""Write docs/benchmarks.md and docs/comparison.md from the results: python -m benchmarks.pages"""

import json
import math
from pathlib import Path

import jinja2
import numpy as np

HERE = Path(__file__).parent
# The largest relative RMSE wanted; 5% where none is listed.
TARGETS = {
    "Branches 40": 0.018,
    "Branches 100": 0.025,
    "Oscillator 200": 0.02,
    "F-16, two margins, 40k": 0.06,
    "F-16, two margins, 70k": 0.035,
    "F-16, scalar": 0.15,
    "misleading_d80": 0.1,
    "paraboloid_d100": 0.1,
    "sdof_d1501": 0.2,
}
F16_MARGINS = np.array([3.98e-4, 2.18e-4])


def read(name):
    return json.loads((HERE / "results" / f"{name}.json").read_text())


def cases(*names):
    return {
        (case["problem"], case["method"]): case for name in names for case in read(name)["cases"]
    }


def number(value, specification):
    return (
        "-"
        if value is None or isinstance(value, jinja2.Undefined)
        else format(value, specification)
    )


def percent(value):
    return number(value, ".1%" if abs(value) < 1 else ",.0%")


def lowest_ok(case):
    """The relative error of the lowest estimate that passed every check."""
    trials = zip(case["trials"]["probability"], case["trials"]["status"], strict=True)
    return min((p / case["reference"] - 1 for p, status in trials if status == "OK"), default=None)


def published():
    """The paper's rows, with its relative RMSE restated against our reference values."""
    paper, ours = json.loads((HERE / "published.json").read_text()), cases("paper")
    rows = {}
    for problem, entry in paper["problems"].items():
        for method, values in entry["methods"].items():
            row = rows[problem, method] = dict(zip(paper["columns"], values, strict=True))
            factor = entry["reference"] / ours[problem, method]["reference"]
            row["rmse"] = math.hypot((1 + row["error"]) * factor - 1, row["spread"] * factor)
    return rows


def pages():
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(HERE / "templates"),
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    templates.filters |= {"f": number, "percent": percent, "lowest_ok": lowest_ok}
    accuracy = cases("accuracy_small", "accuracy_f16", "accuracy_large")
    margins = np.array(accuracy["F-16, two margins, 70k", "default"]["trials"]["margins"])
    values = {
        "accuracy": accuracy,
        "targets": TARGETS,
        "margin_errors": np.sqrt(np.mean((margins / F16_MARGINS - 1) ** 2, axis=0)),
        "peer": cases("accuracy_openturns"),
        "rank0": cases("accuracy_rank0"),
        "many_modes": cases("accuracy_many_modes"),
        "paper": cases("paper"),
        "ours": cases("ours"),
        "published": published(),
        "speed": read("speed"),
        "scale": {name: next(iter(versions.values())) for name, versions in read("scale").items()},
        "environment": read("accuracy_small")["environment"],
    }
    return {
        name: templates.get_template(f"{name}.jinja").render(values)
        for name in ("benchmarks.md", "comparison.md")
    }


if __name__ == "__main__":
    for name, text in pages().items():
        (HERE.parent / "docs" / name).write_text(text, encoding="utf-8")
