"""The names of the rows, and the sizes and goals of those that are timed."""

from typing import NamedTuple

METHODS = "default", "sequential", "subset", "plain", "surrogate", "monte_carlo"
WAYS = "jit", "vmap", "python"
# Each is a function in checks.py.
FEATURES = "process", "f16", "log_weights", "inputs", "keyed", "rollout", "black_box", "files"
CHECKS = (
    *FEATURES,
    *(f"{method}/{way}/{bits}" for method in METHODS for way in WAYS for bits in (32, 64)),
)


class Timing(NamedTuple):
    """A function in timings.py, and what it counts.

    Attributes:
        goal: the most that it should take on a GPU, over its limit.
        sizes: on a GPU; on the CPU beside it, which would take many minutes for the same; and for
            `--device cpu`.
    """

    function: str
    title: str
    limit: str
    goal: float
    sizes: tuple[int, int, int]


_ROLLOUTS, _SIMULATING, _PRODUCTS = "its rollouts", "drawing and simulating", "bare products"
_LARGE = 10**8, 400_000, 400_000
TIMINGS = {
    "time/f16_small": Timing("f16", "F-16", _ROLLOUTS, 3, (40_000, 40_000, 40_000)),
    "time/f16_large": Timing("f16", "F-16", _ROLLOUTS, 1.2, (10**7, 200_000, 40_000)),
    "time/vmap": Timing(
        "many_runs",
        "Branches 40, runs under `vmap`",
        _SIMULATING,
        2,
        (256 * 40_000, 320_000, 80_000),
    ),
    "time/branches": Timing("branches", "Branches 40", _SIMULATING, 1.5, _LARGE),
    "time/oscillator": Timing("oscillator", "Oscillator 200", _SIMULATING, 1.5, _LARGE),
    "time/em": Timing("em_step", "an EM step", _PRODUCTS, 1.5, (10**6, 10**5, 10**4)),
    "time/density": Timing("density", "a log-density", _PRODUCTS, 1.5, (10**6, 10**5, 10**4)),
}
PROFILE, PROFILE_SIZES = "profile", (10**6, 0, 20_000)
# Ends the name of a timing on the CPU beside the GPU.
ON_CPU = "@cpu"
ALL = (*TIMINGS, PROFILE, *CHECKS)
