"""A simulator that worker processes can import."""

import time


def cost(x):
    end = time.thread_time() + 0.010
    while time.thread_time() < end:
        pass
    return 3 - x[0]
