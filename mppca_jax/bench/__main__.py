"""The command line."""

import importlib.util
from pathlib import Path
from typing import Annotated, Any

import jax
import platformdirs
import typer

from ..problems import Problem, base_problem
from . import _cases, _config, _experiment, _table, _trials
from ._config import Config, ConfigError
from ._reference import reference_failures
from ._terminal import echo

CACHE = platformdirs.user_cache_path("mppca_jax")


def _default_config() -> Config:
    problems = [{"name": "branches", "dim": 40}, {"name": "oscillator", "dim": 200}]
    if importlib.util.find_spec("jax_f16"):
        problems.append({"name": "f16", "trials": 5, "max_evaluations": 70_000})
    else:
        echo("Leaving out the F-16, which needs the extra f16.", err=True)
    return Config.model_validate({"max_evaluations": 30_000, "problems": problems})


def _devices(name: str | None) -> list[Any]:
    try:
        return jax.devices(name and name.lower())
    except RuntimeError:
        found = ", ".join(sorted({device.platform for device in jax.devices()}))
        raise ConfigError(f"--device {name}: JAX finds no such device here, only {found}") from None


def use_compilation_cache(cache: Path) -> None:
    if not jax.config.jax_compilation_cache_dir:  # pyright: ignore[reportAttributeAccessIssue]
        jax.config.update("jax_compilation_cache_dir", str(cache / "compiled"))


def main(
    config: Annotated[
        Path | None,
        typer.Argument(help="A TOML experiment. Without one, the built-in problems run."),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option(
            help="The JSON to write; by default in bench-results/. Finished trials are kept "
            "beside it, and are not run again."
        ),
    ] = None,
    trials: Annotated[
        int | None, typer.Option(min=1, help="Override every count of trials.")
    ] = None,
    device: Annotated[
        str | None,
        typer.Option(
            help="cpu, gpu or tpu; by default the best present. Trials are sharded over all of "
            "its kind."
        ),
    ] = None,
    batch: Annotated[
        int | None,
        typer.Option(min=1, help="Trials per device under one vmap; by default as memory allows."),
    ] = None,
    html: Annotated[
        Path | None,
        typer.Option(help="Also write a self-contained HTML report. Needs the extra plots."),
    ] = None,
    references: Annotated[
        bool,
        typer.Option(
            "--references", help="Only make the Monte Carlo reference failures for the metrics."
        ),
    ] = False,
    distributed: Annotated[
        bool, typer.Option("--distributed", help="Join the other processes of a Slurm or MPI job.")
    ] = False,
    cache: Annotated[
        Path,
        typer.Option(
            help="Where compiled programs and reference failures are kept.", show_default=False
        ),
    ] = CACHE,
) -> None:
    """Estimate failure probabilities over problems, methods and seeded trials."""
    if distributed and not jax.distributed.is_initialized():
        jax.distributed.initialize()
    use_compilation_cache(cache)
    source = ""
    try:
        devices = _devices(device)
        if html and not importlib.util.find_spec("matplotlib"):
            raise ConfigError(
                '--html needs matplotlib: install the extra, as in pip install ".[plots]"'
            )
        local = jax.local_devices(backend=devices[0].platform)[0]
        jax.config.update("jax_default_device", local)
        source = f"{config}: " if config else ""
        settings = _config.read(config) if config else _default_config()
        cases = _cases.build(settings, config.parent if config else Path(), trials)
        if references:
            _make_references(cases, cache)
            return
        output = output or Path("bench-results", f"{config.stem if config else 'default'}.json")
        if config and config.resolve() in (output.resolve(), html and html.resolve()):
            raise ConfigError("the output would overwrite this config; choose another path")
        # On one CPU, the few built-in trials would not repay compiling each run as one program.
        fused = bool(config or batch or len(devices) > 1 or devices[0].platform != "cpu")
        runner = _trials.runner(devices, batch, cache, fused)
        report = _experiment.run(cases, runner, output, _experiment.environment(devices))
        if jax.process_index() == 0:
            _table.show(report)
            echo(f"Wrote {output}")
            if html:
                from ._report import write_report

                write_report(html, report, cases, local)
                echo(f"Wrote {html}")
    except (ConfigError, OSError) as error:
        echo(" ".join(f"error: {source * isinstance(error, ConfigError)}{error}".split()), err=True)
        raise typer.Exit(2) from None


def _make_references(cases: list[_cases.Case], cache: Path) -> None:
    built_in = {case.problem: case for case in cases if isinstance(case.cost, Problem)}
    for label, case in built_in.items():
        failures, samples = reference_failures(base_problem(case.cost), cache, case.num_references)
        echo(f"{label}: {len(failures):,} failures from {samples:,} samples")


app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
app.command()(main)

if __name__ == "__main__":
    app(prog_name="python -m mppca_jax.bench")
