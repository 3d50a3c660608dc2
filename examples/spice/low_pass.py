"""How often do tolerances put a filter's gain at 1 kHz out of range? It needs ngspice."""

import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
from scipy import stats

import mppca_jax as mj

LOWEST, HIGHEST = 0.62, 0.78


def margins(folder, sample):
    gain = float(re.search(r"vm\(out\) = (\S+)", (folder / "output.log").read_text())[1])
    return [gain - LOWEST, HIGHEST - gain]


if __name__ == "__main__":
    inputs = mj.Inputs(
        {
            "resistance": stats.lognorm(0.03, scale=1600),
            "capacitance": stats.lognorm(0.05, scale=100e-9),
        }
    )
    template = Path(__file__).with_suffix(".cir")
    with ThreadPoolExecutor(2) as executor:
        box = mj.external(
            "ngspice -b low_pass.cir", template, margins, timeout=60, executor=executor
        )
        result = mj.estimate(box, inputs, key=jax.random.key(0), max_evaluations=120)
        point = mj.analysis.design_point(box, inputs, mj.analysis.failure_modes(result)[0])
    print(result)
    print(point.input, point.importance_factors)

    # The gain is 1 / sqrt(1 + (omega R C)^2), and omega R C is lognormal.
    product = stats.lognorm(np.hypot(0.03, 0.05), scale=2000 * np.pi * 1600 * 100e-9)
    exact = product.sf(np.sqrt(LOWEST**-2 - 1)) + product.cdf(np.sqrt(HIGHEST**-2 - 1))
    print(f"exact         {exact:.4g}")
