"""Many byte strings in one array, where compiled code can reach them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kalmon.filters.jit import primitive
from kalmon.monitors.batch import Ints

Bytes = NDArray[np.uint8]


class Packed(NamedTuple):
    """String i is `data[edges[i] : edges[i + 1]]`."""

    data: Bytes
    edges: Ints

    @classmethod
    def of(cls, strings: Sequence[bytes]) -> "Packed":
        edges = np.zeros(len(strings) + 1, dtype=np.int64)
        np.cumsum(np.fromiter(map(len, strings), np.int64, len(strings)), out=edges[1:])
        return cls(np.frombuffer(bytearray().join(strings), dtype=np.uint8), edges)

    def unpack(self) -> list[bytes]:
        data, edges = self.data.tobytes(), self.edges.tolist()
        return list(map(data.__getitem__, map(slice, edges, edges[1:])))


@primitive
def put_bytes(out: Bytes, at: int, data: Bytes, start: int, end: int) -> int:
    """Like every `put_` function, writes to `out` from `at` on, and gives the next place."""
    source, target = data[start:end], out[at : at + end - start]
    for i in range(len(source)):
        target[i] = source[i]
    return at + end - start
