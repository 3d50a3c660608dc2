"""Names for the elements of named arrays, such as inputs and margins."""

import numpy as np

# The name and shape of each array, in the order of their elements.
Layout = tuple[tuple[str, tuple[int, ...]], ...]


def labels(layout: Layout) -> list[str]:
    """A name for each element, such as "load" or "wind[3]"."""
    return [
        f"{name}[{','.join(map(str, index))}]" if index else name
        for name, shape in layout
        for index in np.ndindex(shape)
    ]
