"""Compile the kernel with numba, with the words of `lanes.py` as SIMD instructions.

Only the extra `fast` brings numba. The compiled code is kept on disk. It starts no thread, so a
process may fork after it has run, and it releases the GIL, so threads may run it side by side.
"""

import inspect
import operator
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from llvmlite import ir  # type: ignore[import-untyped]
from numba.core import cgutils, types
from numba.extending import lower_builtin, models, register_jitable, register_model, type_callable

from gridparley.testbed.batch.solver import interior_point, lanes, normal_equations

WIDTH = 8  # lanes: two AVX2 registers, which hides the latency of each
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _LanesType(types.Type):
    pass


class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_LANES = _LanesType(f"lanes{WIDTH}")
register_model(_LanesType)(_LanesModel)


@cache
def kernel() -> Callable[..., None]:
    """`interior_point.solve_blocks`, for blocks of `WIDTH` homes."""
    _define_words()
    for module in (interior_point, normal_equations):
        for _, function in inspect.getmembers(module, inspect.isfunction):
            if function.__module__ == module.__name__:
                register_jitable(_nrt=False)(function)
    # numba notices changes to one file only, so the name that it caches under stands for all.
    entry = interior_point.solve_blocks
    files = (lanes.__file__, interior_point.__file__, normal_equations.__file__, __file__)
    digest = zlib.crc32(b"".join(Path(file).read_bytes() for file in files))
    entry.__qualname__ = f"solve_blocks_{digest:08x}"
    options = {"nogil": True, "error_model": "numpy", "_nrt": False}
    compiled: Callable[..., None]
    try:
        compiled = numba.njit(cache=True, **options)(entry)
    except RuntimeError:  # there is no folder that it may write to
        compiled = numba.njit(**options)(entry)
    return compiled


def _define_words() -> None:
    for plain, in_place, instruction in (
        (operator.add, operator.iadd, "fadd"),
        (operator.sub, operator.isub, "fsub"),
        (operator.mul, operator.imul, "fmul"),
        (operator.truediv, operator.itruediv, "fdiv"),
    ):
        for word in (plain, in_place):
            _on_vectors(word, 2, _arithmetic(instruction), is_operator=True)
    _on_vectors(operator.neg, 1, lambda builder, value: builder.fneg(value), is_operator=True)
    for unchanged in (lanes.spread, lanes.summed, lanes.largest):
        _on_vectors(unchanged, 1, lambda builder, value: value)
    _on_vectors(lanes.if_below, 4, _if_below)
    _on_vectors(lanes.larger, 2, lambda builder, a, b: _if_below(builder, b, a, a, b))
    _on_vectors(lanes.smaller, 2, lambda builder, a, b: _if_below(builder, a, b, a, b))
    type_callable(lanes.in_any)(lambda context: lambda flags: types.boolean)
    lower_builtin(lanes.in_any, _LanesType)(_in_any)
    type_callable(lanes.span)(lambda context: lambda first, after: types.range_state64_type)
    lower_builtin(lanes.span, types.Integer, types.Integer)(_span)
    type_callable(lanes.lanes)(
        lambda context: lambda array: types.Array(_LANES, array.ndim - 1, "C", aligned=False)
    )
    lower_builtin(lanes.lanes, types.Array)(_as_lanes)


def _on_vectors(word: Any, count: int, emit: Any, *, is_operator: bool = False) -> None:
    """Make `word` a function of `count` vectors, any of which may be a plain number."""

    def typed(*given: Any) -> Any:
        return None if is_operator and _LANES not in given else _LANES

    def lowered(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_vector(context, builder, *pair) for pair in pairs))

    typers = {
        1: lambda a: typed(a),
        2: lambda a, b: typed(a, b),
        4: lambda a, b, c, d: typed(a, b, c, d),
    }
    type_callable(word)(lambda context: typers[count])
    if not is_operator:
        lower_builtin(word, *[types.Any] * count)(lowered)
    elif count == 1:
        lower_builtin(word, _LanesType)(lowered)
    else:
        for pair in ((_LanesType,) * 2, (_LanesType, types.Number), (types.Number, _LanesType)):
            lower_builtin(word, *pair)(lowered)


def _vector(context: Any, builder: Any, value: Any, numba_type: Any) -> Any:
    if numba_type == _LANES:
        return value
    number, vector = context.cast(builder, value, numba_type, types.float64), _VECTOR(None)
    for lane in range(WIDTH):
        vector = builder.insert_element(vector, number, ir.IntType(32)(lane))
    return vector


def _arithmetic(instruction: str) -> Any:
    return lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"])


def _if_below(builder: Any, first: Any, second: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", first, second), then, otherwise)


def _in_any(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    flags = builder.fcmp_ordered(">", values[0], _VECTOR(None))
    return builder.icmp_unsigned(
        "!=", builder.bitcast(flags, ir.IntType(WIDTH)), ir.IntType(WIDTH)(0)
    )


def _span(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    pairs = zip(values, signature.args, strict=True)
    ends = [context.cast(builder, value, given, types.int64) for value, given in pairs]
    made = signature.return_type(types.int64, types.int64)
    return context.get_function(range, made)(builder, ends)


def _as_lanes(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    source = context.make_array(signature.args[0])(context, builder, values[0])
    view = context.make_array(signature.return_type)(context, builder)
    context.populate_array(
        view,
        data=builder.bitcast(source.data, _VECTOR.as_pointer()),
        shape=cgutils.unpack_tuple(builder, source.shape)[:-1],
        strides=cgutils.unpack_tuple(builder, source.strides)[:-1],
        itemsize=8 * WIDTH,
        meminfo=None,
    )
    return view._getvalue()
