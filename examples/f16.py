"""Does an F-16's ground collision avoidance pull it out of a dive? It needs the extra f16.

The attitude sensors drift at random. The jet can then hit the ground, or stall as it pulls up.
"""

import jax

import mppca_jax as mj

jet = mj.problems.F16GCAS()
result = mj.estimate(jet, key=jax.random.key(0), max_evaluations=80_000)
print(result)
groups = {"roll at the start": [0], "pitch at the start": [1]}
groups |= {"drift in roll": range(2, 202, 2), "drift in pitch": range(3, 202, 2)}
for name, share in mj.analysis.rank_inputs(result, groups).items():
    print(f"{name}: {share:.0%}")
