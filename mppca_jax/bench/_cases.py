"""Turn a config into cases: one problem under one method."""

import contextlib
import dataclasses
import functools
import importlib
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import scipy.stats

from .. import methods, problems
from ..compilation import SOURCE
from ..driver import checked_limits, make_job, wants_surrogate
from ..estimator import is_process, process_as_it_is
from ..evaluation import BlackBox, as_it_is_now, blackbox, count_margins, external, for_inputs
from ..inputs import Inputs, as_inputs, by_moments
from ..methods import Think
from ..processes import Process, Splitting, shapes_of
from ..storage import Model
from ..tracing import digest_of
from ._config import Config, ConfigError, Limits, MethodTable, ProblemTable, nearest

_METHODS = {
    "cross-entropy": methods.CrossEntropy,
    "sequential-is": methods.SequentialIS,
    "subset-simulation": methods.SubsetSimulation,
    "monte-carlo": methods.MonteCarlo,
    "surrogate": methods.Surrogate,
    "splitting": Splitting,
}
_DEFAULT_TRIALS = 10


@dataclasses.dataclass(frozen=True)
class Case:
    problem: str
    method: str
    cost: Any
    inputs: Any  # None for a process
    reference: float | None
    options: dict[str, Any]  # keyword arguments of `estimate`
    seeds: range
    score: str | None = None  # which samples the metrics take, if they are wanted
    num_references: int = 0

    @property
    def identity(self) -> str:
        """Equal for two cases only if a trial of one can stand for the same seed of the other."""
        if isinstance(cost := self.cost, BlackBox):
            cost = for_inputs(cost, self.inputs).function
        else:
            cost = as_it_is_now(cost, self.inputs) if self.inputs else process_as_it_is(cost)
        settings = self.problem, self.method, self.score, self.score and self.num_references
        parts = Model([cost]).digests, settings, sorted(self.options.items()), SOURCE
        return digest_of(repr(parts), repr(self.inputs), jax.tree.leaves(self.inputs)).text[:16]

    @property
    def compiles(self) -> bool:
        """Whether its trials can run as one program, with no Python between their batches."""
        if self.inputs is None:
            return False
        on_host = any(isinstance(step, Think) and step.on_host for step in self.job().steps)
        return not (isinstance(self.cost, BlackBox) or on_host)

    def job(self) -> Any:
        option, key = self.options.get, jax.random.key(0)
        return make_job(
            self.inputs,
            key,
            option("method"),
            option("max_evaluations"),
            option("target_cov"),
            None,
            kind="black box" if isinstance(self.cost, BlackBox) else "traced",
        )


@contextlib.contextmanager
def _at(key: str) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError, ImportError, OSError) as error:
        raise ConfigError(f"{key}: {error}") from None


def build(config: Config, folder: Path, trials: int | None = None) -> list[Case]:
    """Every problem under every method. A user's module may lie in `folder`."""
    cases = []
    for i, problem in enumerate(config.problems):
        with _at(f"problems[{i}]"):
            label, cost, inputs, reference = _problem(problem, folder)
        for j, method in enumerate(config.methods):
            limits = {
                name: getattr(method, name) or getattr(problem, name) or getattr(config, name)
                for name in Limits.model_fields
            }
            seeds = range(
                config.seed, config.seed + (trials or limits["trials"] or _DEFAULT_TRIALS)
            )
            if not trials and problem.trials:  # a costly problem's count caps every method's
                seeds = seeds[: problem.trials]
            del limits["trials"]
            scored = (
                config.metrics and isinstance(cost, problems.Problem) and problem.name is not None
            )
            with _at(f"methods[{j}]"):
                # With no table of methods, a process or a costly black box gets the default.
                free, budget = "methods" not in config.model_fields_set, limits["max_evaluations"]
                if free and (
                    inputs is None
                    or (
                        isinstance(cost, BlackBox)
                        and wants_surrogate(
                            inputs, *checked_limits(budget, limits["target_cov"]), "black box"
                        )
                    )
                ):
                    method = MethodTable(name="default")
                options = {"method": _method(method), **limits}
                case = Case(
                    problem.label or label,
                    method.label or method.name,
                    cost,
                    inputs,
                    problem.reference or reference,
                    options,
                    seeds,
                    method.score if scored else None,
                    problem.reference_failures,
                )
                if (inputs is None) != (method.name == "splitting") and method.name != "default":
                    raise ValueError("splitting needs a process, which takes only that or default")
                if inputs is not None:
                    case.job()
            cases.append(case)
    return cases


def _method(table: MethodTable) -> methods.Method | Splitting | None:
    settings = table.model_dump(
        exclude_none=True, exclude={"name", "label", "score", *Limits.model_fields}
    )
    if table.name == "default":
        for key in settings:
            raise ValueError(f"default has no setting {key!r}; name a method to set it")
        return None
    cls = _METHODS[table.name]
    valid = [field.name for field in dataclasses.fields(cls) if field.repr]
    for key in settings.keys() - valid:
        raise ValueError(f"{table.name} has no setting {key!r}; {nearest(key, valid)}")
    if table.score == "proposal" and "proposal" not in valid:
        raise ValueError(f"score: {table.name} has no proposal; use 'failures'")
    return cls(**settings)


def _only(table: ProblemTable, kind: str, *allowed: str) -> None:
    for key in table.model_fields_set - {"label", "reference", *Limits.model_fields, *allowed}:
        raise ValueError(f"{key!r} does not apply to {kind}; {nearest(key, allowed)}")


def _problem(table: ProblemTable, folder: Path) -> tuple[str, Any, Any, float | None]:
    if table.name is None:
        return _own_problem(table, folder)
    if table.name == "f16":
        _only(table, "f16", "name", "scalar", "reference_failures")
        label, problem = "F-16", problems.F16GCAS()
    elif table.name == "branches":
        _only(table, "branches", "name", "scalar", "reference_failures", "dim")
        problem = problems.Branches(table.dim or 40)
        label = f"Branches {problem.dim}"
    else:
        _only(table, "oscillator", "name", "scalar", "reference_failures", "dim", "variant")
        problem = problems.Oscillator(table.dim or 100, table.variant or "table")
        label = f"Oscillator {problem.dim}" + (
            "" if problem.variant == "table" else f" ({problem.variant})"
        )
    cost = problems.Scalar(problem) if table.scalar else problem  # pyright: ignore[reportCallIssue]
    return label, cost, as_inputs(problem.dim), problem.reference_probability


def _own_problem(table: ProblemTable, folder: Path) -> tuple[str, Any, Inputs | None, None]:
    if table.cost is None:
        raise ValueError("give the 'name' of a built-in problem, or your own 'cost'")
    described = (
        ("dim",)
        if table.inputs is None
        else ("inputs", "constants", "correlation", "correlation_kind")
    )
    own = ["batched"][: table.blackbox]
    own = own if table.command is None else ["command", "templates", "timeout", "workers"]
    _only(table, "this cost", "cost", "blackbox", *described, *own)
    module_name, _, name = (part.strip() for part in table.cost.partition(":"))
    if not (module_name and name):
        raise ValueError(f"cost must be written 'module:function'; got {table.cost!r}")
    sys.path.extend(
        path for path in (str(folder.resolve()), str(Path.cwd())) if path not in sys.path
    )
    module = importlib.import_module(module_name)
    if not callable(cost := getattr(module, name, None)):
        functions = [key for key, value in vars(module).items() if callable(value)]
        raise ValueError(
            f"cost: {module_name} has no function {name!r}; {nearest(name, functions)}"
        )
    if is_process(cost):
        _only(table, "a process", "cost", "blackbox")
        if isinstance(cost, Process) and table.blackbox:
            cost = blackbox(cost)
        if isinstance(cost, Process):
            try:
                shapes_of(cost)
            except Exception as error:
                raise ValueError(
                    f"cost: {error!r} For plain Python, set blackbox = true."
                ) from None
        return table.cost, cost, None, None
    if table.inputs is not None:
        marginals = {name: _distribution(name, spec) for name, spec in table.inputs.items()}
        for name in marginals.keys() & table.constants.keys():
            raise ValueError(f"{name!r} is among both the inputs and the constants")
        inputs = Inputs(
            marginals | table.constants, table.correlation, correlation_kind=table.correlation_kind
        )
    elif (dim := table.dim or getattr(cost, "dim", None)) is not None:
        inputs = as_inputs(dim)
    else:
        raise ValueError("give the cost's 'inputs', or its 'dim' for standard normal ones")
    if table.command is not None:
        return table.cost, _program(table, cost, inputs, folder), inputs, None
    if isinstance(cost, BlackBox):
        return table.cost, cost, inputs, None
    if table.blackbox:
        return table.cost, blackbox(cost, batched=table.batched), inputs, None
    try:
        count_margins(cost, inputs)
    except Exception as error:
        raise ValueError(f"cost: {error!r} For plain Python, set blackbox = true.") from None
    return table.cost, cost, inputs, None


def _program(table: ProblemTable, read: Any, inputs: Inputs, folder: Path) -> BlackBox:
    """Its paths count from the config's folder."""
    templates = [table.templates] if isinstance(table.templates, str) else table.templates
    options: dict[str, Any] = table.model_dump(include={"timeout"}, exclude_none=True)
    if table.workers > 1:
        options["executor"] = functools.partial(ThreadPoolExecutor, table.workers)
    with contextlib.chdir(folder):
        box = external(table.command or "", templates, read, **options)
    for_inputs(box, inputs)  # a placeholder that fits no input is a fault of the config
    return box


def _distribution(name: str, spec: Any) -> Any:
    if moments := spec.model_dump(include={"mean", "std", "cov", "bounds"}, exclude_none=True):
        try:
            if "mean" not in moments or spec.model_fields_set & {"args", "loc", "scale"}:
                raise ValueError("give a mean with its std or cov, or else args, loc and scale")
            return by_moments(spec.distribution, **moments)
        except ValueError as error:
            raise ValueError(f"inputs.{name}: {error}") from None
    kinds = scipy.stats.rv_continuous | scipy.stats.rv_discrete
    families = {key: value for key, value in vars(scipy.stats).items() if isinstance(value, kinds)}
    family = families.get(spec.distribution.strip().lower())
    if family is None:
        raise ValueError(
            f"inputs.{name}.distribution: {spec.distribution!r} is not in scipy.stats; "
            f"{nearest(spec.distribution, families)}"
        )
    try:
        return family(*spec.args, **spec.model_dump(include={"loc", "scale"}, exclude_none=True))
    except TypeError:
        raise ValueError(
            f"inputs.{name}.args: {family.name} takes ({family.shapes or ''}), then loc and, if "
            "continuous, scale"
        ) from None
