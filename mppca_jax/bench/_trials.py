"""Run a case's trials: compiled once, batched with `vmap` and sharded over devices."""

import json
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .. import _checks
from .._result import Result, UnreliableEstimateWarning
from ..driver import bytes_needed
from ..estimator import estimate
from . import _scores
from ._cases import Case

# On a CPU, batching pays only while the working set is small.
_CPU_BATCH_BYTES = 2**25
Runner = Callable[[Case, Sequence[int]], Iterator[dict[str, Any]]]


def _trials_per_device(case: Case, count: int, devices: Sequence[Any]) -> int:
    size = bytes_needed(case.job())
    room = _CPU_BATCH_BYTES if devices[0].platform == "cpu" else _checks.memory_limit() / 4
    each = -(-count // len(devices))
    return -(-each // -(-each // max(int(room // size), 1)))


def _compiled(
    case: Case, seeds: Sequence[int], devices: Sequence[Any], batch: int | None
) -> Iterator[tuple]:
    batch = min(batch or _trials_per_device(case, len(seeds), devices), len(seeds))
    mesh, split = Mesh(np.array(devices), ("trials",)), PartitionSpec("trials")

    def one(seed: jax.Array) -> Result:
        return estimate(case.cost, case.inputs, key=jax.random.key(seed), **case.options)

    def local(seeds: jax.Array) -> Result:
        if batch == 1:
            return jax.tree.map(lambda leaf: leaf[None], one(seeds[0]))
        return jax.vmap(one)(seeds)

    function = local
    if len(devices) > 1:
        function = jax.shard_map(local, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
    size, sharding = (
        batch * len(devices),
        NamedSharding(mesh, split if len(devices) > 1 else PartitionSpec()),
    )
    started = time.perf_counter()
    program = (
        jax.jit(function)
        .lower(jax.ShapeDtypeStruct((size,), np.uint32, sharding=sharding))
        .compile()
    )
    compile_seconds = time.perf_counter() - started
    for start in range(0, len(seeds), size):
        group = seeds[start : start + size]
        started = time.perf_counter()
        padded = np.resize(np.array(group, np.uint32), size)
        results = jax.block_until_ready(
            program(jax.make_array_from_callback((size,), sharding, padded.__getitem__))
        )
        seconds = (time.perf_counter() - started) / size
        if len(devices) > 1:
            results = multihost_utils.process_allgather(results, tiled=True)
        for index, seed in enumerate(group):
            yield seed, jax.tree.map(jax.numpy.asarray, results[index]), compile_seconds, seconds


def _on_host(case: Case, seeds: Sequence[int]) -> Iterator[tuple]:
    for seed in seeds:
        started = time.perf_counter()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UnreliableEstimateWarning)  # the table shows the status
            result = estimate(case.cost, case.inputs, key=jax.random.key(seed), **case.options)
        yield seed, result, None, time.perf_counter() - started


def results(
    case: Case, seeds: Sequence[int], devices: Sequence[Any], batch: int | None, fused: bool = True
) -> Iterator[tuple]:
    """For each seed: itself, its result, the seconds of compiling and its seconds of running."""
    return (
        _on_host(case, seeds)
        if not (fused and case.compiles)
        else _compiled(case, seeds, devices, batch)
    )


def _gathered(records: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """The records of all processes, in their order."""
    text = json.dumps(records).encode()
    length = int(np.max(multihost_utils.process_allgather(np.int32(len(text)))))
    texts = multihost_utils.process_allgather(np.frombuffer(text.ljust(length), np.uint8))
    return [record for own in texts for record in json.loads(own.tobytes())]


def runner(devices: Sequence[Any], batch: int | None, cache: Path, fused: bool = True) -> Runner:
    """A function from a case and its missing seeds to one record per trial.

    Unless `fused`, trials run step by step, so cases of one shape share their compiled steps.
    """

    def run(case: Case, seeds: Sequence[int]) -> Iterator[dict[str, Any]]:
        count = jax.process_count()
        if count == 1 or (fused and case.compiles):
            yield from records(case, seeds)
            return
        for start in range(0, len(seeds), count):  # each process takes one seed of a round
            own = seeds[start : start + count][jax.process_index() :][:1]
            yield from _gathered(list(records(case, own)))

    def records(case: Case, seeds: Sequence[int]) -> Iterator[dict[str, Any]]:
        for seed, result, compile_seconds, seconds in results(case, seeds, devices, batch, fused):
            low, high = result.confidence_interval()
            record = {
                "seed": seed,
                "probability": float(result.probability),
                "low": float(low),
                "high": float(high),
                "margins": result.margin_probabilities.tolist(),
                "status": result.status.name,
                "evaluations": int(result.num_evaluations),
                "gradients": int(result.num_gradients),
                "route": result.route,
                "std_error": float(result.std_error),
                "seconds": seconds,
                "compile_seconds": compile_seconds,
            }
            if case.score:
                key = jax.random.fold_in(jax.random.key(seed), 2**32 - 1)
                record |= _scores.score(case, _scores.generated_failures(case, result, key), cache)
            yield record

    return run
