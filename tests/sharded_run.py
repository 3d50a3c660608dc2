"""Run by test_devices.py: one process of a sharded estimate. Prints what it found as JSON."""

import json
import re
import sys

import jax

if len(sys.argv) > 1:
    address, process = sys.argv[1], int(sys.argv[2])
    jax.distributed.initialize(address, 2, process, coordinator_bind_address=address)

import mppca_jax as mj
from tests.helpers import unequal_branches


def exchanged(text):
    """The shape of each array that a compiled program exchanges between devices."""
    kinds = "all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter"
    for results in re.findall(rf"= (.*?) (?:{kinds})(?:-start)?\(", text):
        for sizes in re.findall(r"(?:pred|[a-z]+\d+)\[([\d,]*)\]", results):
            yield [int(size) for size in sizes.split(",") if size]


mesh = jax.make_mesh((jax.device_count(),), ("devices",))
run = jax.jit(
    lambda: mj.estimate(
        unequal_branches, 76, key=jax.random.key(0), max_evaluations=24_000, mesh=mesh
    )
)
program = run.lower().compile()
result = program()
failures = result.sample_failures(jax.random.key(1), 10)
print(
    json.dumps(
        {
            "devices": len(result.failures.x.sharding.device_set),
            "probability": float(result.probability),
            "worst failure": float(jax.vmap(unequal_branches)(failures).max()),
            "exchanged": list(exchanged(program.as_text())),
            "local samples": bool(
                re.search(rf"f32\[{1248 // jax.device_count()},76\]", program.as_text())
            ),
        }
    )
)
