"""Views of a flat array that cost nothing in compiled code, where `reshape` is a call into C."""

from typing import Any

import numpy as np
from numba import types
from numba.core.imputils import impl_ret_borrowed
from numba.extending import lower_builtin, type_callable
from numba.np.arrayobj import populate_array
from numpy.typing import NDArray


def matrix(array: NDArray[np.float64], start: int, rows: int, columns: int) -> NDArray[np.float64]:
    """A (rows, columns) view of a C-contiguous array, from its flat index `start`."""
    return array.reshape(-1)[start : start + rows * columns].reshape(rows, columns)


def _type_matrix(array, start, rows, columns):  # type: ignore[no-untyped-def]
    return types.Array(array.dtype, 2, "C") if array.layout == "C" else None


def _lower_matrix(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array, result = signature.args[0], signature.return_type
    start, rows, columns = (
        context.cast(builder, arguments[i], signature.args[i], types.intp) for i in (1, 2, 3)
    )
    source = context.make_array(array)(context, builder, arguments[0])
    view = context.make_array(result)(context, builder)
    size = context.get_constant(types.intp, array.dtype.bitwidth // 8)
    populate_array(
        view,
        data=builder.gep(source.data, [start]),
        shape=[rows, columns],
        strides=[builder.mul(columns, size), size],
        itemsize=size,
        meminfo=source.meminfo,
    )
    return impl_ret_borrowed(context, builder, result, view._getvalue())


type_callable(matrix)(lambda _: _type_matrix)
lower_builtin(matrix, types.Array, types.Integer, types.Integer, types.Integer)(_lower_matrix)
