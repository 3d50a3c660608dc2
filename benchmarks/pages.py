"""Write the figures in the manual from the results: python -m benchmarks.pages"""

import collections
import json
import math
import re
import statistics
from pathlib import Path

import jinja2

from . import cheap_models
from .ablation import PARTS
from .calibration import ROWS
from .costly_models import MODELS
from .gallery import EXAMPLES
from .gpu.rows import CHECKS, TIMINGS
from .questions import CASES
from .random_systems import FAMILIES
from .systems import REAL

HERE = Path(__file__).parent


def read(name):
    """The results of this name, or none if that benchmark has not been run."""
    path = HERE / "results" / f"{name}.json"
    return json.loads(path.read_text()) if path.exists() else {}


def cases(*names):
    return {
        (case["problem"], case["method"]): case
        for name in names
        for case in read(name).get("cases", [])
    }


def on_one_version(name):
    return {row: next(iter(versions.values())) for row, versions in read(name).items()}


def by_group(name):
    """Results whose keys are GROUP/ROW, by group and then by row."""
    groups = collections.defaultdict(dict)
    for key, figures in read(name).items():
        group, row = key.split("/")
        groups[group][row] = figures
    return groups


def number(value, specification):
    return (
        "-"
        if value is None or isinstance(value, jinja2.Undefined)
        else format(value, specification)
    )


def percent(value):
    return number(value, ".1%" if abs(value) < 1 else ",.0%")


def rmse_if_ok(case):
    runs = zip(case["trials"]["probability"], case["trials"]["status"], strict=True)
    errors = [p / case["reference"] - 1 for p, status in runs if status == "OK"]
    return math.hypot(*errors) / len(errors) ** 0.5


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
    templates.filters |= {"f": number, "percent": percent, "rmse_if_ok": rmse_if_ok}
    templates.filters["median_size"] = lambda errors: statistics.median(map(abs, errors))
    groups = ("few_evaluations", "small", "f16", "large")
    ways = ("jax", "margins", "scalar", "subset")
    values = {
        "accuracy": [
            case for group in groups for case in read(f"accuracy_{group}").get("cases", [])
        ],
        "calibration": read("calibration"),
        "calibration_rows": ROWS,
        "systems": by_group("systems"),
        "system_families": FAMILIES,
        "real_systems": REAL,
        "ablation": read("ablation"),
        "ablation_parts": PARTS,
        "modes": cases(*(f"accuracy_modes_{way}" for way in ways)),
        "awkward": cases("accuracy_awkward"),
        "costly": {
            group: read(f"costly_{group}").get("cases", [])
            for group in ("smooth", "unfit", "pystra")
        },
        "cheap_models": read("cheap_models"),
        "cheap_rows": [row for row in cheap_models.ROWS if row.endswith(("/200", "/400"))],
        "costly_models": MODELS,
        "plain_budgets": cheap_models.PLAIN_BUDGETS,
        "plate_budgets": cheap_models.PLATE_BUDGETS,
        "keyed": cases("keyed_environments", "keyed_black_box"),
        "keyed_references": read("keyed_references"),
        "processes": by_group("processes"),
        "questions": {name: read("questions")[name] for name in CASES},
        "examples": EXAMPLES,
        "gallery": read("gallery"),
        "peer": cases("accuracy_openturns"),
        "paper": cases("paper"),
        "ours": cases("ours"),
        "published": published(),
        "speed": read("speed"),
        "gpu": read("gpu"),
        "gpu_checks": CHECKS,
        "gpu_timings": TIMINGS,
        **{name: on_one_version(name) for name in ("scale", "startup", "to_accuracy")},
        "environment": read("accuracy_small")["environment"],
    }
    written = {
        name.removesuffix(".jinja"): templates.get_template(name).render(values)
        for name in templates.list_templates(["jinja"])
    }
    # This table lies within a page that is written by hand.
    method = (HERE.parent / "docs" / "method.md").read_text(encoding="utf-8")
    before, _, after = re.split("<!-- /?ablation -->\n", method)
    table = f"<!-- ablation -->\n{written.pop('ablation.md')}<!-- /ablation -->\n"
    return written | {"method.md": before + table + after}


if __name__ == "__main__":
    for name, text in pages().items():
        (HERE.parent / "docs" / name).write_text(text, encoding="utf-8")
