"""Which lines of a power grid, out together, overload another line or cut off a town?

The grid is the IEEE Reliability Test System of 1979, with 24 buses and 38 lines, at its peak load.
Each line is out with a chance of 0.001, and each load varies by 5%. The flows are those of a DC
power flow, and the limits are the emergency ratings.
"""

import jax
import numpy as np
from scipy import stats

import mppca_jax as mj

# The data are from IEEE Transactions on Power Apparatus and Systems 98 (1979), 2047-2054.
# A line has its two buses, its reactance and its limit. Powers are in MW.
# fmt: off
LINES = np.array([
    (1, 2, 0.0139, 200), (1, 3, 0.2112, 220), (1, 5, 0.0845, 220), (2, 4, 0.1267, 220),
    (2, 6, 0.192, 220), (3, 9, 0.119, 220), (3, 24, 0.0839, 600), (4, 9, 0.1037, 220),
    (5, 10, 0.0883, 220), (6, 10, 0.0605, 200), (7, 8, 0.0614, 220), (8, 9, 0.1651, 220),
    (8, 10, 0.1651, 220), (9, 11, 0.0839, 600), (9, 12, 0.0839, 600), (10, 11, 0.0839, 600),
    (10, 12, 0.0839, 600), (11, 13, 0.0476, 625), (11, 14, 0.0418, 625), (12, 13, 0.0476, 625),
    (12, 23, 0.0966, 625), (13, 23, 0.0865, 625), (14, 16, 0.0389, 625), (15, 16, 0.0173, 625),
    (15, 21, 0.049, 625), (15, 21, 0.049, 625), (15, 24, 0.0519, 625), (16, 17, 0.0259, 625),
    (16, 19, 0.0231, 625), (17, 18, 0.0144, 625), (17, 22, 0.1053, 625), (18, 21, 0.0259, 625),
    (18, 21, 0.0259, 625), (19, 20, 0.0396, 625), (19, 20, 0.0396, 625), (20, 23, 0.0216, 625),
    (20, 23, 0.0216, 625), (21, 22, 0.0678, 625),
])
LOADS = {1: 108, 2: 97, 3: 180, 4: 74, 5: 71, 6: 136, 7: 125, 8: 171, 9: 175,
         10: 195, 13: 265, 14: 194, 15: 317, 16: 100, 18: 333, 19: 181, 20: 128}
PLANTS = {1: 192, 2: 192, 7: 300, 13: 591, 15: 215, 16: 155, 18: 400, 21: 400, 22: 300, 23: 660}
# fmt: on
OUTAGE, SPREAD = 1e-3, 0.05
# Each bus leaks a little, so that an island has a solution. What it draws that way is load lost.
LEAK, MOST_LOST = 1e-6, 30

BUSES = np.eye(25)[:, 1:]
ENDS = BUSES[LINES[:, 0].astype(int)] - BUSES[LINES[:, 1].astype(int)]
# What a MW of each load puts into each bus, once the plants have shared it by their sizes.
INFLOWS = np.average(BUSES[list(PLANTS)], 0, list(PLANTS.values())) - BUSES[list(LOADS)]
PEAK = np.array(list(LOADS.values()))
MARGINALS = {
    "line": stats.bernoulli(np.full(len(LINES), OUTAGE)),
    "load": stats.norm(PEAK, SPREAD * PEAK),
}


def strains(out, loads):
    """Each flow in each direction, and each bus's lost load, as a share of its limit."""
    admittances = (1 - out) / LINES[:, 2]
    angles = np.linalg.solve(ENDS.T * admittances @ ENDS + LEAK * np.eye(24), (loads @ INFLOWS).T).T
    flows = angles @ ENDS.T * admittances / LINES[:, 3]
    return np.concatenate([flows, -flows, -LEAK * angles / MOST_LOST], axis=-1)


def margin(v):
    return 1 - strains(v["line"], v["load"]).max()


if __name__ == "__main__":
    inputs = mj.Inputs(MARGINALS)
    result = mj.estimate(mj.blackbox(margin), inputs, key=jax.random.key(0), max_evaluations=20_000)
    print(result)
    for mode in mj.analysis.failure_modes(result)[:6]:
        print(f"{mode.name}: {mode.share:.0%}")
    importances = mj.analysis.rank_inputs(result).fussell_vesely
    print("Fussell-Vesely:", {part: round(importances[part], 2) for part in list(importances)[:4]})
