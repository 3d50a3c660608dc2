"""Another program as a black box: a folder for each run, filled templates, and a reader."""

import contextlib
import dataclasses
import errno
import hashlib
import math
import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .. import _checks
from ..inputs import Inputs, exact_values
from . import _processes
from ._blackbox import BlackBox, blackbox
from ._margins import CostError, SetupError, host_margins
from ._model_files import LOG, AnyPath, ModelFiles
from ._templates import by_name

_TAIL_BYTES, _TAIL_LINES = 1000, 10
# Formats are tried on so many samples, and on each of so many inputs at a score that rare failures
# reach.
_TYPICAL, _MOST_AXES, _FAR = 128, 256, 5.0
_BUSY_TRIES, _BUSY_SECONDS = 100, 0.02


class ProgramError(Exception):
    """A run gave no margins. The message names its folder, which is kept."""


class _Setting:
    """What stays out of a checkpoint's description. `counts` is as in `Template.filled`."""

    def __init__(
        self, model: ModelFiles, folder: Path, timeout: float, counts: Mapping[str, Any] | None
    ) -> None:
        self.model, self.folder, self.timeout, self.counts = model, folder, timeout, counts


@dataclasses.dataclass(frozen=True)
class Program:
    """A function from a sample to its margins."""

    names: tuple[str, ...]
    read: Callable[[Path, Any], Any]
    setting: _Setting

    @property
    def texts(self) -> tuple[str, ...]:
        """The arguments and the templates, unfilled."""
        return tuple(item.text for item in self.setting.model.templates[1:])

    def __call__(self, sample: Any) -> Any:
        setting, model = self.setting, self.setting.model
        command = [argument.filled(sample, setting.counts) for argument in model.arguments]
        contents = [file.encoded(sample, setting.counts) for file in model.files]
        # Named after its inputs, so that a sample that is tried again leaves one folder.
        digest = hashlib.sha256(b"".join([repr(command).encode(), *contents])).hexdigest()
        kept = setting.folder / f"failed-{digest[:12]}"
        setting.folder.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix="run-", dir=setting.folder))
        try:
            model.write(folder, contents)
            if model.runs_a_copy:
                command[0] = str(folder / command[0])
            margins = self._margins(command, folder, sample)
        except (ProgramError, _processes.TimedOutError, SetupError) as error:
            shutil.rmtree(kept, ignore_errors=True)
            with contextlib.suppress(OSError):
                folder = folder.rename(kept)
            report = f"{error} Its folder is {folder}, and its log {_tail(folder / LOG)}"
            raise type(error)(report) from error.__cause__
        except BaseException:
            shutil.rmtree(folder, ignore_errors=True)
            raise
        shutil.rmtree(folder, ignore_errors=True)
        return margins

    def _margins(self, command: list[str], folder: Path, sample: Any) -> Any:
        if code := _run(command, folder, self.setting.timeout):
            ending = f"exited with code {code}" if code > 0 else f"was ended by signal {-code}"
            raise ProgramError(f"{Path(command[0]).name} {ending}.")
        try:
            value = self.read(folder, sample)
        except Exception as error:
            raise ProgramError(f"Reading the output raised {error!r}.") from error
        if isinstance(value, Mapping | list) and not jax.tree.leaves(value):
            raise ProgramError("The output held no margin.")
        try:
            (margins,), layout = host_margins([value], 1)
        except CostError as error:
            raise SetupError(f"read returned {value!r}. {error}") from None
        if np.isnan(margins).all():
            raise ProgramError("The output was read as NaN.")
        return value if layout else margins


def for_inputs(box: BlackBox, inputs: Inputs) -> BlackBox:
    """An external program with its templates checked against these inputs, or any box as it is."""
    if not isinstance(program := box.function, Program):
        return box
    rng, setting = np.random.default_rng(0), program.setting
    axes = np.zeros((min(inputs.dim, _MOST_AXES), inputs.dim))
    axes[np.arange(len(axes)), rng.permutation(inputs.dim)[: len(axes)]] = _FAR
    x = np.r_[rng.standard_normal((_TYPICAL, inputs.dim)), axes, -axes]
    values = by_name(exact_values(inputs, x))
    typical = {name: rows[:_TYPICAL] for name, rows in values.items()}
    for template in setting.model.templates:
        template.check_formats(typical, values)
    with np.errstate(invalid="ignore"):
        counts = {
            name: np.all(rows % 1 == 0, axis=0) & (np.ptp(rows, axis=0) > 0)
            for name, rows in values.items()
            if rows.dtype.kind == "f" and np.abs(rows).max(initial=0) < 2**31
        }
    setting = _Setting(setting.model, setting.folder, setting.timeout, counts)
    return dataclasses.replace(box, function=dataclasses.replace(program, setting=setting))


def _run(command: list[str], folder: Path, timeout: float) -> int:
    # The program must read and write numbers with a point. LC_ALL would overrule that.
    mark = _processes.new_mark()
    environment = {**os.environ, "LC_NUMERIC": "C", "PWD": str(folder), mark: "1"}
    if everything := environment.pop("LC_ALL", None):
        environment["LANG"] = everything
    with (folder / LOG).open("wb") as log:
        process = _started(command, cwd=folder, env=environment, stdout=log, stderr=log)
    try:
        return process.wait(timeout)
    except subprocess.TimeoutExpired:
        ending = f"{Path(command[0]).name} timed out after {timeout:g} s."
        raise _processes.TimedOutError(ending) from None
    finally:
        if process.returncode is None:
            _processes.kill_tree(process.pid, mark)
            process.wait()


def _started(command: list[str], tries: int = _BUSY_TRIES, **options: Any) -> subprocess.Popen:
    try:
        return subprocess.Popen(command, stdin=subprocess.DEVNULL, **options)
    except OSError as error:
        # Another thread's child holds a script that we have just written, until it has started.
        if error.errno != errno.ETXTBSY or not tries:
            raise ProgramError(f"{command[0]} could not be started: {error.strerror}.") from None
    time.sleep(_BUSY_SECONDS)
    return _started(command, tries - 1, **options)


def _tail(log: Path) -> str:
    with contextlib.suppress(OSError), log.open("rb") as file:
        file.seek(max(log.stat().st_size - _TAIL_BYTES, 0))
        if lines := file.read().decode(errors="replace").strip().splitlines()[-_TAIL_LINES:]:
            return "ends:\n" + "\n".join(lines)
    return "is empty."


def external(
    command: str | Sequence[AnyPath],
    templates: AnyPath | Sequence[AnyPath],
    read: Callable[[Path, Any], Any],
    *,
    timeout: float = 3600,
    folder: AnyPath = "runs",
    executor: Any = None,
    retries: int = 2,
) -> BlackBox:
    """Make a black box of another program, which reads and writes files.

    Args:
        command: the program and its arguments, which may hold placeholders. No shell is used.
        templates: files, or the model's folder, to copy into each run's folder with placeholders
            filled in: `{{load}}`, `{{wind[3]}}`, or `{{x[0]}}` for inputs without names. Values
            have all their digits, unless a format follows, as in `{{load:.12e}}`.
        read: `read(folder, sample)` gives the margin or margins from the run's folder, where
            `output.log` has what the program printed.
        timeout: the seconds after which the program is killed, with the processes that it started.
        folder: where each run gets its own folder. Only those of failed runs are kept.
        executor: as for `blackbox`. A thread pool is enough, since the work is done elsewhere.
        retries: how many more times to try a run that fails by anything but the timeout.

    Returns:
        A cost for `estimate`.

    Example:
        ```python
        box = mj.external(
            ["echo", "{{x[0]}}"], [], lambda run, x: 3 - float((run / "output.log").read_text())
        )
        print(mj.estimate(box, 2, key=key, max_evaluations=100))
        ```
    """
    if not callable(read):
        raise TypeError(f"read must be a function of a folder and a sample; got {read!r}.")
    limit, runs = _checks.between("timeout", timeout, 0, math.inf), Path(folder).absolute()
    paths = [templates] if isinstance(templates, AnyPath) else templates
    model = ModelFiles(command, paths, runs, local=executor is None)
    program = Program(model.names, read, _Setting(model, runs, limit, None))
    return blackbox(program, executor=executor, retries=retries)
