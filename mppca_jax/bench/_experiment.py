"""Run cases, keeping every finished trial in a journal so that a killed run resumes."""

import json
import math
import os
import platform
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

from .. import __version__, _machine
from .._files import atomic_write, naming
from ..analysis import relative_error
from ._cases import Case
from ._terminal import printable
from ._trials import Runner

METRICS = ("nll", "coverage", "ndb", "trajectory_coverage", "trajectory_ndb")


def environment(devices: Sequence[Any]) -> dict[str, Any]:
    return {
        "device": f"{len(devices)} x {devices[0].device_kind}",
        "processor": _machine.processor(),
        "cpu_cores": _machine.count_cores(),
        "float": str(jax.numpy.zeros(()).dtype),
        "python": platform.python_version(),
        "jax": jax.__version__,
        "mppca_jax": __version__,
    }


def _read_journal(path: Path) -> dict[tuple[str, int], dict[str, Any]]:
    records = {}
    for line in path.read_bytes().splitlines() if path.exists() else ():
        try:
            identity, record = json.loads(line)
        except ValueError:  # cut short by a kill; that trial runs again
            continue
        records[identity, record["seed"]] = record
    return records


def _append(path: Path, identity: str, record: dict[str, Any]) -> None:
    with naming(path), path.open("a") as file:
        file.write("\n" + json.dumps([identity, record]))
        file.flush()
        os.fsync(file.fileno())


def run(
    cases: Sequence[Case], runner: Runner, output: Path, setting: dict[str, Any]
) -> dict[str, Any]:
    """Run the trials that the journal beside `output` lacks, and write the report to `output`."""
    journal, writes = output.with_name(output.name + ".trials"), jax.process_index() == 0
    output.parent.mkdir(parents=True, exist_ok=True)
    records = _read_journal(journal)
    report: dict[str, Any] = {"version": 1, "environment": setting, "cases": []}
    prefix = "/".join(str(setting[name]) for name in ("device", "float", "mppca_jax"))
    with tqdm(
        total=sum(len(case.seeds) for case in cases), unit="trial", disable=not writes
    ) as bar:
        # All before any runs, since a cost may change its own counters.
        for case, identity in [(case, f"{prefix}/{case.identity}") for case in cases]:
            missing = [seed for seed in case.seeds if (identity, seed) not in records]
            bar.set_description(printable(f"{case.problem}, {case.method}", sys.stderr))
            bar.update(len(case.seeds) - len(missing))
            for record in runner(case, missing) if missing else ():
                records[identity, record["seed"]] = record
                if writes:
                    _append(journal, identity, record)
                bar.update()
            report["cases"].append(summary(case, [records[identity, seed] for seed in case.seeds]))
            if writes:
                with atomic_write(output) as file:
                    file.write(json.dumps(rounded(report), separators=(",", ":")).encode() + b"\n")
    return report


def summary(case: Case, records: list[dict[str, Any]]) -> dict[str, Any]:
    """The case's statistics, and its trials by column."""
    names = dict.fromkeys(name for record in records for name in record)
    trials = {name: [record.get(name) for record in records] for name in names}
    probability, ok = np.array(trials["probability"]), np.array(trials["status"]) == "OK"

    def mean(name: str) -> float | None:
        values = [value for value in trials.get(name, ()) if value is not None]
        return float(np.mean(values)) if values else None

    row = {
        "problem": case.problem,
        "method": case.method,
        "dim": case.inputs and case.inputs.dim,
        "reference": case.reference,
        "num_trials": len(records),
        "num_ok": int(ok.sum()),
        "seconds": float(np.median([record["seconds"] for record in records])),
        **{
            name: mean(name) for name in ("probability", "evaluations", "compile_seconds", *METRICS)
        },
    }
    if case.reference is not None:
        errors = relative_error(probability, case.reference)
        holds = (np.array(trials["low"]) <= case.reference) & (
            case.reference <= np.array(trials["high"])
        )
        row |= {
            "bias": float(errors.mean()),
            "spread": float(errors.std()),
            "rmse": float(np.sqrt(np.mean(errors**2))),
            "num_ok_holding": int((holds & ok).sum()),
        }
    return row | {"trials": trials}


def rounded(value: Any) -> Any:
    """Six digits, and null for what JSON cannot hold."""
    if isinstance(value, dict):
        return {name: rounded(item) for name, item in value.items()}
    if isinstance(value, list):
        return [rounded(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.6g}") if math.isfinite(value) else None
    return value
