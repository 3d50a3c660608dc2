"""One row in a process of its own, so that a crash or a full memory ends no other.

It writes a line of JSON with its figures. A timed row first writes `null` once it has compiled, and
waits for a line that says that the machine is quiet.
"""

import json
import platform
import sys
import traceback
import warnings
from pathlib import Path

from . import rows


def probe():
    import jax

    import mppca_jax as mj
    from mppca_jax import _machine

    device = jax.devices()[0]
    return {
        "platform": device.platform,
        "backend": str(device).partition(":")[0],
        "device": device.device_kind,
        "processor": _machine.processor(),
        "cpu_cores": _machine.count_cores(),
        "python": platform.python_version(),
        "jax": jax.__version__,
        "mppca_jax": mj.__version__,
    }


def figures_of(row, which_size, profile, wait_for_turn):
    if row == "probe":
        return probe()
    from . import checks, timings

    if row in rows.FEATURES:
        return getattr(checks, row)()
    if row in rows.CHECKS:
        return checks.method(*row.split("/"))
    if row == rows.PROFILE:
        return timings.profiled(rows.PROFILE_SIZES[which_size], profile, wait_for_turn)
    size = (timing := rows.TIMINGS[row]).sizes[which_size]
    return timings.measured(getattr(timings, timing.function)(size), size, wait_for_turn)


def main(row, which_size, profile):
    answers, sys.stdout = sys.stdout, sys.stderr

    def wait_for_turn():
        print("null", file=answers, flush=True)
        input()

    warnings.simplefilter("ignore")
    try:
        figures = figures_of(row, int(which_size), Path(profile), wait_for_turn)
    except Exception as error:
        lacking = next((e for e in (error, error.__cause__) if isinstance(e, ImportError)), None)
        fault = f"{type(error).__name__}: {error}"
        if lacking and lacking.name:
            fault = f"it needs the package {lacking.name.partition('.')[0]}, which is not installed"
        figures = {"fault": fault[:500], "traceback": traceback.format_exc()[-3000:]}
    print(json.dumps(figures), file=answers, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
