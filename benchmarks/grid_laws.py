"""The laws of sums, maxima and minima of variables that are never negative, on a grid.

A law is a row of chances, one for each multiple of a step. Its last place holds the rest.
"""

import functools

import numpy as np

PLACES = 4000


def on_grid(distribution, step):
    """Each place gets the chance of the values nearest to it, from the tail that has the digits."""
    borders = step * (np.arange(PLACES - 1) + 0.5)
    below = np.concatenate([[0], distribution.cdf(borders), [1]])
    above = np.concatenate([[1], distribution.sf(borders), [0]])
    return np.where(below[1:] < 0.5, below[1:] - below[:-1], above[:-1] - above[1:])


def capped(law):
    law = np.pad(law, (0, max(PLACES - len(law), 0)))
    return np.append(law[: PLACES - 1], law[PLACES - 1 :].sum())


def short(law):
    """Without the places that are too unlikely to matter, which would be slow to multiply."""
    return np.trim_zeros(np.where(law > 1e-40, law, 0), "b")


def of_sum(*laws):
    return functools.reduce(lambda a, b: capped(np.convolve(short(a), short(b))), laws)


def of_largest(a, b):
    return a * np.cumsum(b) + (np.cumsum(a) - a) * b


def repeated(join, law, count):
    """That of `count` independent copies, by doubling."""
    if count == 1:
        return law
    doubled = repeated(join, join(law, law), count // 2)
    return join(doubled, law) if count % 2 else doubled


def upper_tail(law):
    """The chance to lie beyond each place."""
    return np.cumsum(law[::-1])[::-1][1:]


def nearest(chances, wanted):
    return int(np.argmin(np.abs(np.log(chances + 1e-300) - np.log(wanted))))


def level(law_at, wanted, above=True):
    """A level that is passed with about the `wanted` chance, and the exact chance.

    `law_at(step)` gives the law. The step is chosen so that the level lies late on the grid.
    """
    step = 0.03
    for _ in range(20):
        law = law_at(step)
        chances = upper_tail(law) if above else np.cumsum(law)[:-1]
        place = nearest(chances, wanted)
        if (chances[-1] > wanted) == above:
            step *= 3
        elif place < 0.6 * PLACES:
            step *= 1.2 * (place + 20) / PLACES
        else:
            return step * (place + 0.5), float(chances[place])
    raise ValueError("No step puts the level on the grid.")
