"""A whole format in one file: a signature, three sizes, the angles and the values."""

import numpy as np

from fastkr.io.contents import AngleList, Contents
from fastkr.io.frames import Raw
from fastkr.io.readers.base import Reader

MAGIC = b"TOY!"


def write(path, stack, degrees):
    parts = (np.array(stack.shape, "<i4"), degrees.astype("<f8"), stack.astype("<f4"))
    path.write_bytes(MAGIC + b"".join(part.tobytes() for part in parts))
    return path


def read(path):
    shape = np.fromfile(path, "<i4", 3, offset=4)
    angles = AngleList(np.fromfile(path, "<f8", shape[0], offset=16), "deg", "the toy's header")
    data = Raw(path, 16 + angles.values.nbytes, shape, "<f4")
    return Contents("Toy", data, angles=angles, files=[path.with_suffix(".npy")])


READER = Reader("Toy", (".toy",), lambda head: head.startswith(MAGIC), read)
