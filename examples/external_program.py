"""Ask and tell, with a simulator that is another program and reads and writes files."""

import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
from scipy import stats

import mppca_jax as mj

SIMULATOR = """
import csv
with open("samples.csv") as samples, open("costs.csv", "w") as costs:
    for resistance, load in csv.reader(samples):
        print(float(resistance) - float(load), file=costs)
"""

with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    inputs = mj.Inputs([stats.norm(30, 4), stats.norm(10, 3)])
    run = mj.Run(inputs, key=jax.random.key(0), max_evaluations=4800)
    while not run.done:
        np.savetxt(folder / "samples.csv", run.ask(), delimiter=",")
        mj.save(folder / "run.npz", run)  # this process could exit here

        subprocess.run([sys.executable, "-c", SIMULATOR], cwd=folder, check=True)

        run = mj.load(folder / "run.npz")  # and another go on from here
        run.tell(np.loadtxt(folder / "costs.csv"))

result = run.result()
print(result)
print(f"exact         {stats.norm.sf(4):.4g}")
