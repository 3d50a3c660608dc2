"""Fit batches into a budget."""

from ._protocol import Method

# A batch may be this much smaller than wanted, if it then divides the budget better.
_LEAST_SHARE = 0.8


def batch_within(budget: int | None, wanted: float, multiple: int, spare: float = 0) -> int:
    """A multiple of `multiple`, at most a fifth below `wanted`, that best divides `budget`.

    A remainder up to the share `spare` of the budget is as good as none.
    """
    largest = max(int(wanted) // multiple, 1) * multiple
    if budget is None:
        return largest
    sizes = range(largest, int(_LEAST_SHARE * largest), -multiple)
    return min(sizes, key=lambda size: max(budget % size, spare * budget))


def require_budget(
    method: Method, budget: int | None, needed: int, usual: str = "thousands"
) -> None:
    if budget is not None and budget < needed:
        raise ValueError(
            f"max_evaluations={budget} is too small: {type(method).__name__} needs at least "
            f"{needed} with these settings, and usually {usual}."
        )
