"""Black boxes that worker processes can import without importing JAX."""

import os
import subprocess
import sys

import psutil


def plane(x):
    return 2.5 - x[0]


def raises(x):
    if x[1] > 2.2:
        raise RuntimeError("<mesh> did not converge")
    return 2.5 - x[0]


def dies(x):
    if x[1] > 2.2:
        os._exit(1)
    return 2.5 - x[0]


def counted(path, function, x):
    with open(path, "a") as file:
        file.write(".")
    return function(x)


def set_limit(limit):
    os.environ["LIMIT"] = limit


def hangs(path, x):
    """Waits for a program of its own where `raises` raises, and notes both processes."""
    if x[1] > 2.2:
        program = subprocess.Popen([sys.executable, "-S", "-c", "import time; time.sleep(300)"])
        with open(path, "a") as file:
            file.write(f"{os.getpid()} {program.pid} ")
        program.wait()
    return 2.5 - x[0]


def is_alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


class Interrupted(BaseException):
    """Stands for Ctrl-C."""


class Outside(dict):
    """Stands for the world outside a model, such as a user who presses Ctrl-C."""

    def __reduce__(self):
        return Outside, ()


calls = Outside(seen=[], limit=None)


def logged(x):
    """The cost of the stored checkpoints: two planes, with a log of its calls."""
    if len(calls["seen"]) == calls["limit"]:
        raise Interrupted
    calls["seen"].append(tuple(x))
    return 3.0 - max(x[0], x[1])


def loaded(x):
    logged([x["load"], x["own"]])
    return x["limit"] - x["load"]
