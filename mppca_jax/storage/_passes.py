"""The checkpoint of a process, which is written after each pass."""

import contextlib
import dataclasses
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._files import remove_partial_writes
from .._numerics import Tree
from ._description import describe
from ._files import read, write
from ._journal import journal_of


@dataclasses.dataclass(frozen=True)
class PassesCheckpoint:
    """A file of a run's arrays, by their names.

    Attributes:
        trial: the margins of episodes with fixed noise, which show whether the code has changed.
    """

    path: Path
    settings: str
    trial: np.ndarray

    def save(self, tree: Any) -> None:
        write(self.path, {"passes": _by_name(tree), "settings": self.settings, "trial": self.trial})

    def resume(self, like: Tree) -> Tree | None:
        """What was saved here, or None if nothing was."""
        remove_partial_writes(self.path)
        if not self.path.exists():
            return None
        if not isinstance(content := read(self.path), dict):
            raise ValueError(
                f"{self.path} holds a {type(content).__name__}, not the checkpoint of a process. "
                "Choose another path."
            )
        saved, wanted, trial = content["passes"], _by_name(like), content["trial"]
        same = content["settings"] == self.settings and _kinds(saved) == _kinds(wanted)
        same = same and trial.shape == self.trial.shape
        if not (same and np.allclose(trial, self.trial, rtol=1e-4, atol=0, equal_nan=True)):
            raise ValueError(
                f"The checkpoint {self.path} was made with another process, key, method, "
                "max_evaluations or target_cov. Restore the settings to resume it, or choose "
                "another path to start afresh."
            )
        return jax.tree.unflatten(jax.tree.structure(like), [saved[name] for name in wanted])


def _by_name(tree: Any) -> dict[str, Any]:
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def _kinds(arrays: dict[str, Any]) -> dict[str, Any]:
    return {name: (array.shape, array.dtype) for name, array in arrays.items()}


@contextlib.contextmanager
def open_passes(path: str | os.PathLike, settings: Any, trial: Any) -> Iterator[PassesCheckpoint]:
    target = Path(os.path.realpath(path))
    with journal_of(target):  # for its lock
        yield PassesCheckpoint(target, describe(settings), trial)
