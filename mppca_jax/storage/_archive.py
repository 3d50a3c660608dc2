"""Read a NumPy archive without believing the sizes that it declares."""

import math
import zipfile
from typing import BinaryIO

import numpy as np
from numpy.lib import format as npy

from .. import _checks

# Deflate cannot shrink data by more than this.
_MOST_COMPRESSION = 1032


def read(file: BinaryIO) -> dict[str, np.ndarray]:
    """The arrays by name, or none if there is no manifest among them."""
    size, arrays = file.seek(0, 2), {}
    with zipfile.ZipFile(file) as archive:
        members = archive.infolist() if "manifest.npy" in archive.namelist() else []
        require_room(sum(member.file_size for member in members))
        for member in members:
            most = size * (_MOST_COMPRESSION if member.compress_type else 1)
            with archive.open(member) as entry:
                first = npy.read_magic(entry) == (1, 0)
                header = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
                shape, _, dtype = header(entry)  # pyright: ignore[reportArgumentType]
                declared = math.prod(shape) * dtype.itemsize
                if declared != member.file_size - entry.tell() or declared > most:
                    raise ValueError(f"an array declares the shape {shape}, which it does not hold")
                entry.seek(0)
                arrays[member.filename.removesuffix(".npy")] = npy.read_array(entry)
    return arrays


def require_room(num_bytes: int) -> None:
    if num_bytes > _checks.memory_limit() / 2:
        raise ValueError(f"it declares {num_bytes / 2**30:,.0f} GiB, more than memory has room for")
