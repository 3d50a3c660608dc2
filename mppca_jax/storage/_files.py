"""Save and load results, proposals and unfinished runs. docs/api.md describes the format."""

import dataclasses
import json
import math
import os
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .. import _checks
from .._files import atomic_write
from .._result import Result
from ..driver import Job, Run
from ..evaluation import inputs_as_they_are
from ..inputs import (
    Category,
    Conditioning,
    Continuous,
    Custom,
    Derived,
    Discrete,
    Expansion,
    Inputs,
    Labelling,
    Named,
    Normal,
    Parts,
    Piecewise,
    Seeding,
    functions_of,
    with_functions,
)
from ..methods import Failures, History, Method, Outcome, Plan, Predicted
from ..proposals import GMM, MPPCA, CutSets, Model, Products, UserProposal, WithParts, known_class
from . import _archive, _stored_run, _version_1, _version_4

_FORMAT = "mppca_jax"
_VERSION = 10
# The fields that came with versions 3 to 10, as an older file has them.
_ADDED = {
    "Result": {
        "_predicted": None,
        "_margins": (),
        "detection_limit": np.ones((), np.float32),
        "_path_margins": None,
        "num_coarse_evaluations": None,
    },
    "Inputs": {"_counts": None, "_measured": ()},
    "Failures": {"least": None, "first_failed": None},
    "Outcome": {"predicted": None, "detection_limit": 1.0},
    "Job": {
        "open_ended": False,
        "by_default": False,
        "margin_layout": (),
        "drawn": (),
        "parts": None,
        "surveyed": None,
        "told_gradients": False,
        "earlier": 0,
    },
    "Plan": {"num_cells": 0, "mostly_discrete": False, "coarse": False, "sampling_budget": 0},
}
_LARGE = 10_000
# Files name these classes and their fields, so renaming either needs a migration.
_CLASSES = (
    *(MPPCA, GMM, UserProposal, WithParts, CutSets, Products),
    *(Result, History, Failures, Predicted, Outcome, Plan, Job),
)
_INPUT_CLASSES = (
    *(Inputs, Named, Derived, Continuous, Piecewise, Discrete, Custom, Normal),
    *(Category, Labelling, Seeding, Expansion, Conditioning, Parts),
)


def save(path: str | os.PathLike, obj: Result | Model | Run) -> None:
    """Write a result, a proposal or a `Run`. The file is replaced whole or not at all.

    Args:
        path: the file to write.
        obj: a `Result`, an `MPPCA`, a `GMM` or a `Run`.

    Example:
        ```python
        mj.save("result.npz", result)
        ```
    """
    if not isinstance(obj, Result | Model | Run):
        raise TypeError(
            "save(path, obj) stores a Result, an MPPCA, a GMM or a Run; got a "
            f"{type(obj).__name__}."
        )
    if _checks.is_traced(obj):
        raise ValueError("save needs concrete arrays; call it outside jit and vmap.")
    if isinstance(obj, Result) and obj._path_margins is not None:
        states = {name: _plain(getattr(obj, name)) for name in ("_failure_values", "nan_example")}
        obj = dataclasses.replace(obj, **states)
    write(path, _stored_run.content_of(obj) if isinstance(obj, Run) else obj)


def _plain(tree: Any) -> Any:
    """With dicts in place of the user's own classes of pytree, which a file cannot hold."""
    if tree is None or jax.tree_util.all_leaves([tree]):
        return tree
    if type(tree) in (list, tuple, dict):
        return jax.tree.map(_plain, tree, is_leaf=lambda node: node is not tree)
    children = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
    return {jax.tree_util.keystr(path, simple=True): _plain(child) for path, child in children}


def write(path: str | os.PathLike, content: Any) -> None:
    arrays: dict[str, np.ndarray] = {}
    manifest = {"format": _FORMAT, "version": _VERSION, "content": _encode(content, arrays)}
    with atomic_write(path) as file:
        np.savez(file, manifest=np.frombuffer(json.dumps(manifest).encode(), np.uint8), **arrays)  # pyright: ignore[reportArgumentType]


def load(path: str | os.PathLike, *, inputs: Inputs | None = None) -> Any:
    """Read what `save` wrote. No code is stored in a file, and none is run from it.

    Args:
        path: a file from this release or any earlier one.
        inputs: needed only for a `Run` whose inputs hold a function of the user's own.

    Returns:
        The result, proposal or `Run`.

    Example:
        ```python
        mj.save("proposal.npz", result.proposal)
        proposal = mj.load("proposal.npz")
        ```
    """
    if isinstance(content := read(path, inputs), dict):
        raise ValueError(
            f"{path} is the checkpoint of a process. Pass it to estimate as checkpoint=, which "
            "goes on from it, or gives its result if it is finished."
        )
    return content


def read(path: str | os.PathLike, inputs: Inputs | None = None) -> Any:
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(f"{path} is empty, or is not a file written by mppca_jax.save.")
        try:
            return _content(_archive.read(file), path, inputs)
        except _RefusalError as refusal:
            raise ValueError(*refusal.args) from None
        except Exception as error:
            raise ValueError(f"{path} is truncated or damaged: {error!r}.") from error


class _RefusalError(Exception):
    """The file is sound, but cannot be opened here."""


def _content(arrays: dict[str, np.ndarray], path: Any, inputs: Inputs | None) -> Any:
    manifest = json.loads(arrays["manifest"].tobytes()) if arrays else {}
    if not isinstance(manifest, dict) or manifest.get("format") != _FORMAT:
        raise _RefusalError(f"{path} is not a file written by mppca_jax.save.")
    if manifest["version"] > _VERSION:
        raise _RefusalError(
            f"{path} has format version {manifest['version']}, newer than version {_VERSION}, "
            "which this release reads. Upgrade mppca_jax."
        )
    version = range(1, _VERSION + 1).index(manifest["version"]) + 1
    old = version == 1
    content = _decode(manifest["content"], arrays, old)
    if isinstance(content, Result | Model) or "passes" in content:
        return content
    content["job"] = _usable(content["job"], inputs, content["state" if old else "counts"])
    content = _version_1.run(content) if old else content
    return _stored_run.restored(_version_4.run(content) if version <= 4 else content)


class _Missing:
    """Stands for a user's function, which a file cannot hold."""


def _usable(job: Job, inputs: Inputs | None, counts: dict[str, Any]) -> Job:
    """A stored job, with its inputs whole, if it can go on in this process."""
    if missing := functions_of(job.inputs):
        given = [] if inputs is None or inputs.dim != job.inputs.dim else functions_of(inputs)
        if len(given) != len(missing):
            raise _RefusalError(
                "This run's inputs hold a function, which is not stored. Pass the same ones: "
                "load(path, inputs=...)."
            )
        job = dataclasses.replace(job, inputs=inputs_as_they_are(with_functions(job.inputs, given)))
    dtype = next(leaf.dtype for name, leaf in counts.items() if name.endswith("nan_example"))
    if dtype != jnp.zeros(()).dtype:
        raise _RefusalError(f"This run was made in {dtype}; set jax_enable_x64 as it was then.")
    return job


def _classes() -> dict[str, type]:
    methods = [Method]
    for cls in methods:  # a user's own method is known once its module has been imported
        methods.extend(cls.__subclasses__())
    return {cls.__qualname__: cls for cls in (*reversed(methods), *_CLASSES, *_INPUT_CLASSES)}


def _encode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(value, bool | int | float | str | None):
        return value
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        return {
            "key": _encode(jax.random.key_data(value), arrays),
            "impl": str(jax.random.key_impl(value)),
        }
    if eqx.is_array(value):
        kind = "array" if isinstance(value, jax.Array) else "numpy"
        if isinstance(value, jax.Array) and not value.is_fully_addressable:
            from jax.experimental import multihost_utils

            value = multihost_utils.process_allgather(value, tiled=True)
        return _entry(kind, np.asarray(value), arrays)
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        return _encode(value._asdict(), arrays)  # pyright: ignore[reportAttributeAccessIssue]
    if isinstance(value, list | tuple):
        return {
            "list" if isinstance(value, list) else "tuple": [
                _encode(item, arrays) for item in value
            ]
        }
    if isinstance(value, dict):
        return {"dict": [[name, _encode(item, arrays)] for name, item in value.items()]}
    if isinstance(value, (Method, *_CLASSES, *_INPUT_CLASSES)):
        fields = {
            f.name: _encode(getattr(value, f.name), arrays) for f in dataclasses.fields(value)
        }
        return {"class": type(value).__qualname__, "fields": fields}
    if isinstance(value, type) and known_class(value.__module__, value.__qualname__) is value:
        return {"proposal class": [value.__module__, value.__qualname__]}
    if callable(value):
        return {"function": None}
    raise TypeError(
        f"A {type(value).__name__} cannot be saved; use arrays, dicts, lists and tuples."
    )


def _entry(kind: str, array: np.ndarray, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    """Name an array's entry. A large one is stored once, and without its last rows of zeros."""
    node: dict[str, Any] = {}
    if array.size >= _LARGE and array.dtype.kind != "U":
        filled = np.flatnonzero(np.any(array.reshape(len(array), -1), axis=1))
        node["rows"], array = len(array), array[: max(filled, default=-1) + 1]
        for name, other in arrays.items():
            if other.dtype == array.dtype and np.array_equal(other, array):
                return node | {kind: name}
    arrays[name := str(len(arrays))] = array
    return node | {kind: name}


def _defaults(instance: Any) -> dict[str, Any]:
    """A method may gain an option, whose default is then what older runs did."""
    fields = dataclasses.fields(instance) if isinstance(instance, Method) else ()
    return {
        field.name: field.default for field in fields if field.default is not dataclasses.MISSING
    }


def _decode(node: Any, arrays: dict[str, np.ndarray], old: bool) -> Any:
    def decode(node: Any) -> Any:
        return _decode(node, arrays, old)

    def whole(name: str) -> np.ndarray:
        array = arrays[name]
        if "rows" not in node:
            return array
        _archive.require_room(node["rows"] * math.prod(array.shape[1:]) * array.itemsize)
        return np.pad(array, [(0, node["rows"] - len(array))] + [(0, 0)] * (array.ndim - 1))

    match node:
        case {"array": name}:
            # Without x64, JAX would round float64 to float32; NumPy keeps it whole.
            array = whole(name)
            return (
                jnp.asarray(array)
                if jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
                else array
            )
        case {"numpy": name}:
            return whole(name)
        case {"key": data, "impl": impl}:
            return jax.random.wrap_key_data(decode(data), impl=impl)
        case {"list": items}:
            return [decode(item) for item in items]
        case {"tuple": items}:
            return tuple(decode(item) for item in items)
        case {"dict": items}:
            return {name: decode(item) for name, item in items}
        case {"proposal class": [module, name]}:
            if (found := known_class(module, name)) is None:
                raise _RefusalError(
                    f"The file uses the proposal class {name!r}; import the module that "
                    "defines it first."
                )
            return found
        case {"function": _}:
            return _Missing()
        case {"class": "Ledger", "fields": fields} if old:
            return {field: decode(value) for field, value in fields.items()}
        case {"class": name, "fields": fields}:
            if name not in (classes := _classes()):
                raise _RefusalError(
                    f"The file uses the method {name!r}; import the module that defines it first."
                )
            instance: Any = object.__new__(classes[name])
            values = {field: decode(value) for field, value in fields.items()}
            values = _version_1.fields(name, values) if old else values
            values = _ADDED.get(name, _defaults(instance)) | values
            if name == "Result" and values["num_coarse_evaluations"] is None:
                values["num_coarse_evaluations"] = 0 * values["num_evaluations"]
            for field in dataclasses.fields(instance):
                object.__setattr__(instance, field.name, values[field.name])
            return instance
    return node
