"""Users' model functions behind one C signature.

numba cannot cache a kernel that takes a function, but it can cache one that takes an address. So
the loop is compiled once, and serves compiled and plain Python models alike. A callback maps
`count` points of `n` floats to as many images of `size` floats. Where a model's arithmetic fails,
the image is NaN, which resets that entity alone.
"""

import ctypes
import functools
import threading
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir  # type: ignore[import-untyped]
from numba import types
from numba.extending import intrinsic, is_jitted, overload

from kalmon.filters.algebra import Array

_DOUBLES = types.CPointer(types.float64)
_SIGNATURE = types.void(
    *(_DOUBLES, types.intp, types.intp) * 2, _DOUBLES, types.intp, types.float64
)
_PROTOTYPE = ctypes.CFUNCTYPE(
    None,
    *(ctypes.c_void_p, ctypes.c_ssize_t, ctypes.c_ssize_t) * 2,
    ctypes.c_void_p,
    ctypes.c_ssize_t,
    ctypes.c_double,
)


class _Failure(threading.local):
    error: BaseException | None = None


_failure = _Failure()


def raise_failure() -> None:
    """Raise what a Python model raised during the last run, which C frames could not carry."""
    error, _failure.error = _failure.error, None
    if error is not None:
        raise error


def _call(_: Any, address: Any, points: Any, images: Any, inputs: Any, elapsed: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = []
        for kind, argument in zip(signature.args[1:4], arguments[1:4], strict=True):
            array = context.make_array(kind)(context, builder, argument)
            values += [
                array.data,
                *(builder.extract_value(array.shape, i) for i in range(kind.ndim)),
            ]
        values.append(arguments[4])
        function = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(arguments[0], function.as_pointer()), values)
        return context.get_dummy_value()

    return types.void(types.intp, points, images, inputs, types.float64), generate


call: Callable[[int, Array, Array, Array, float], None] = intrinsic(_call)


def _store(result: Any, image: Array) -> None:
    """Write a number, a vector or a matrix to a flat image."""
    flat = np.ravel(result)
    if len(flat) != len(image):
        raise ValueError(f"a model function returned {len(flat)} values in place of {len(image)}")
    image[:] = flat


def _compile_store(result, image):  # type: ignore[no-untyped-def]
    def number(result, image):  # type: ignore[no-untyped-def]
        image[0] = result

    def vector(result, image):  # type: ignore[no-untyped-def]
        for i in range(len(image)):
            image[i] = result[i] if len(result) == len(image) else np.nan

    def mixed(result, image):  # type: ignore[no-untyped-def]
        _store(np.array(result), image)

    def rows(result, image):  # type: ignore[no-untyped-def]
        width = len(image) // len(result)
        for i in range(len(result)):
            _store(result[i], image[i * width : (i + 1) * width])

    if isinstance(result, types.Number):
        return number
    if isinstance(result, types.Tuple):
        return mixed
    flat = isinstance(result.dtype, types.Number) and getattr(result, "ndim", 1) == 1
    return vector if flat else rows


overload(_store)(_compile_store)


def _compiled(function: Any, timed: bool, driven: bool) -> Any:
    def callback(source, count, n, target, _, size, given, k, elapsed):  # type: ignore[no-untyped-def]
        points, images = numba.carray(source, (count, n)), numba.carray(target, (count, size))
        inputs = numba.carray(given, k)
        for p in range(count):
            try:
                if timed:
                    if driven:
                        result = function(points[p], elapsed, inputs)
                    else:
                        result = function(points[p], elapsed)
                else:
                    result = function(points[p], inputs) if driven else function(points[p])
                _store(result, images[p])
            except Exception:
                images[p, 0] = np.nan

    return numba.cfunc(_SIGNATURE, error_model="numpy")(callback).ctypes


def _at(address: int, count: int) -> Array:
    return np.frombuffer(memoryview((ctypes.c_double * count).from_address(address)))


def _interpreted(function: Any, timed: bool, driven: bool) -> Any:
    def callback(source, count, n, target, _, size, given, k, elapsed):  # type: ignore[no-untyped-def]
        try:
            images = _at(target, count * size).reshape(count, size)
            images.fill(np.nan)
            if _failure.error is None:
                arguments = (elapsed,) * timed + ((_at(given, k).copy(),) if driven else ())
                for p, point in enumerate(_at(source, count * n).reshape(count, n).copy()):
                    _store(function(point, *arguments), images[p])
        except BaseException as error:
            if not is_arithmetic(error):
                _failure.error = error

    return _PROTOTYPE(callback)


def is_arithmetic(error: BaseException) -> bool:
    """Whether a model failed on its numbers. The math module reports that as a ValueError."""
    return isinstance(error, ArithmeticError) or (
        isinstance(error, ValueError) and str(error).startswith(("math domain", "expected a "))
    )


_compiled_once = functools.lru_cache(maxsize=256)(_compiled)


class Callback:
    """A model function's address, which is good for as long as this object lives."""

    def __init__(self, function: Callable[..., Any] | None, timed: bool, driven: bool) -> None:
        self._arguments = (function, timed, driven)
        self.address = 0
        if function is not None:
            wrap = _compiled_once if is_jitted(function) else _interpreted
            self._pointer = wrap(function, timed, driven)
            self.address = ctypes.cast(self._pointer, ctypes.c_void_p).value or 0

    def __reduce__(self) -> tuple[Any, ...]:
        return Callback, self._arguments


def like(function: Callable[..., Any], *parts: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that is built from users' functions, if they are all compiled."""
    return numba.njit(error_model="numpy")(function) if all(map(is_jitted, parts)) else function
