"""Eight doubles that compiled code treats as one number.

A kernel loads `WIDTH` neighbouring cells or particles with `load`, computes on them with ordinary
operators, and writes them back with `store`. LLVM maps that onto the processor's SIMD registers,
so vectorisation does not depend on what an optimiser can prove. Plain numbers are broadcast. No
operation is reordered, so results repeat bit for bit and a NaN stays a NaN.

Loads and stores are not bounds-checked: arrays are padded to whole groups of lanes.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model

from kinpde.compute.numba_private import AbstractTemplate, cgutils, infer_global, target_features

WIDTH = 8
WIDE_REGISTERS = "+avx512f" in target_features()  # each holds all lanes
Lanes: TypeAlias = Any

_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
_INT32 = ir.IntType(32)


def padded(count: int) -> int:
    """Round a length up to whole groups of lanes."""
    return -(-count // WIDTH) * WIDTH


class _Vector(types.Type):
    def __init__(self, name: str) -> None:
        super().__init__(name)


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        held = _DOUBLES if kind.name == "lanes" else ir.VectorType(ir.IntType(1), WIDTH)
        super().__init__(manager, kind, held)


LANES, _MASK = _Vector("lanes"), _Vector("mask")


def _vector(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """Lower one argument: a number is broadcast, a tuple of them becomes a list."""
    if isinstance(kind, _Vector):
        return value
    if isinstance(kind, types.Tuple | types.UniTuple):
        items = zip(kind, cgutils.unpack_tuple(builder, value), strict=True)
        return [_vector(context, builder, *item) for item in items]
    return broadcast(builder, context.cast(builder, value, kind, types.float64))


def broadcast(builder: Any, number: Any) -> Any:
    """Emit code that puts a number of any type into all lanes."""
    empty = ir.VectorType(number.type, WIDTH)(ir.Undefined)
    first = builder.insert_element(empty, number, _INT32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT32, WIDTH)([0] * WIDTH))


def _declare(function: Any, result: Any, accepts: Callable[..., bool] = lambda *_: True) -> None:
    class Template(AbstractTemplate):
        key = function

        def generic(self, args: Any, kws: Any) -> Any:
            return result(*map(types.unliteral, args)) if accepts(*args) else None

    infer_global(function, types.Function(Template))


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(signature.args, values, strict=True)
        return emit(builder, *(_vector(context, builder, *pair) for pair in pairs))

    return lower


def _primitive(result: Any, lower: Callable[..., Any]) -> Any:
    def function(*args: Any) -> Any:
        raise TypeError("lanes exist only inside compiled code")

    _declare(function, result)
    lower_builtin(function, types.VarArg(types.Any))(lower)
    return function


def _function(emit: Callable[..., Any], result: Any = LANES) -> Any:
    return _primitive(result, _lowering(emit))


def _operator(symbol: Any, emit: Callable[..., Any], result: Any = LANES, arity: int = 2) -> None:
    _declare(symbol, result, lambda *args: any(isinstance(arg, _Vector) for arg in args))
    mixed = [(_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector)]
    for operands in mixed if arity == 2 else [(_Vector,)]:
        lower_builtin(symbol, *operands)(_lowering(emit))


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *args: Any) -> Any:
        kind = ir.FunctionType(_DOUBLES, [_DOUBLES] * len(args))
        target = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
        return builder.call(target, args)

    return emit


def _compare(relation: str) -> Callable[..., Any]:
    return lambda builder, left, right: builder.fcmp_ordered(relation, left, right)


for _name, _emit in [("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")]:
    _operator(getattr(operator, _name), getattr(ir.IRBuilder, _emit))
    _operator(getattr(operator, f"i{_name}"), getattr(ir.IRBuilder, _emit))
for _name, _emit in [("lt", "<"), ("le", "<="), ("gt", ">"), ("ge", ">="), ("eq", "==")]:
    _operator(getattr(operator, _name), _compare(_emit), _MASK)
_operator(operator.and_, ir.IRBuilder.and_, _MASK)
_operator(operator.or_, ir.IRBuilder.or_, _MASK)
_operator(operator.neg, ir.IRBuilder.fneg, arity=1)
_operator(abs, _llvm("fabs"), arity=1)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Pointer to `array[index]`, for arguments that begin (array, index)."""
    kind, index_kind = signature.args[:2]
    several = isinstance(index_kind, types.BaseTuple)
    kinds = list(index_kind) if several else [index_kind]
    index = cgutils.unpack_tuple(builder, values[1]) if several else [values[1]]
    index = [context.cast(builder, i, k, types.intp) for i, k in zip(index, kinds, strict=True)]
    array = context.make_array(kind)(context, builder, values[0])
    pointer = cgutils.get_item_pointer(context, builder, kind, array, index)
    return builder.bitcast(pointer, _DOUBLES.as_pointer())


def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_address(context, builder, signature, values), align=8, typ=_DOUBLES)


def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    value = _vector(context, builder, signature.args[2], values[2])
    if signature.args[0].dtype == types.int32:
        value = builder.fptosi(value, ir.VectorType(_INT32, WIDTH))
    address = builder.bitcast(
        _address(context, builder, signature, values), value.type.as_pointer()
    )
    builder.store(value, address, align=4)
    return context.get_dummy_value()


def _prefetch(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    address = builder.bitcast(_address(context, builder, signature, values), cgutils.voidptr_t)
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT32, _INT32, _INT32])
    target = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(target, [address, _INT32(0), _INT32(3), _INT32(1)])
    return context.get_dummy_value()


def _load_rows(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind, rows_kind, first_kind, column_kind = signature.args
    array = context.make_array(kind)(context, builder, values[0])
    rows = context.make_array(rows_kind)(context, builder, values[1])
    first = context.cast(builder, values[2], first_kind, types.intp)
    column, result = (
        context.cast(builder, values[3], column_kind, types.intp),
        _DOUBLES(ir.Undefined),
    )
    for lane in range(WIDTH):
        place = [builder.add(first, first.type(lane))]
        row = builder.load(cgutils.get_item_pointer(context, builder, rows_kind, rows, place))
        place = [context.cast(builder, row, rows_kind.dtype, types.intp), column]
        value = builder.load(cgutils.get_item_pointer(context, builder, kind, array, place))
        result = builder.insert_element(result, value, _INT32(lane))
    return result


def _select(relation: str) -> Callable[..., Any]:
    return lambda builder, x, y: builder.select(builder.fcmp_ordered(relation, x, y), x, y)


def _extreme(name: str, relation: str) -> Callable[..., Any]:
    """`_select`, which LLVM would turn into two AVX2 instructions wherever one side is zero."""
    if WIDE_REGISTERS or "+avx2" not in target_features():
        return _select(relation)

    def emit(builder: Any, *args: Any) -> Any:
        half = ir.VectorType(ir.DoubleType(), 4)
        kind = ir.FunctionType(half, [half, half])
        target = cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.avx.{name}.pd.256")
        picks = (ir.VectorType(_INT32, 4)([*range(k, k + 4)]) for k in (0, 4))
        halves = (
            builder.call(target, [builder.shuffle_vector(x, x, p) for x in args]) for p in picks
        )
        return builder.shuffle_vector(*halves, ir.VectorType(_INT32, WIDTH)([*range(WIDTH)]))

    return emit


def _add_where(builder: Any, mask: Any, total: Any, value: Any) -> Any:
    """AVX-512 masks the addition itself. Elsewhere a blend would lengthen the chain of sums."""
    if WIDE_REGISTERS:
        return builder.select(mask, builder.fadd(total, value), total)
    return builder.fadd(total, builder.select(mask, value, _DOUBLES([0.0] * WIDTH)))


def _reduction(combine: Callable[..., Any]) -> Callable[..., Any]:
    def emit(builder: Any, x: Any) -> Any:
        while (half := x.type.count // 2) >= 1:
            picks = (ir.VectorType(_INT32, half)([*range(k, k + half)]) for k in (0, half))
            x = combine(builder, *(builder.shuffle_vector(x, x, pick) for pick in picks))
        return builder.extract_element(x, _INT32(0))

    return emit


def _any(builder: Any, mask: Any) -> Any:
    bits = builder.bitcast(mask, ir.IntType(WIDTH))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


def _count(builder: Any, mask: Any) -> Any:
    return builder.zext(builder.ctpop(builder.bitcast(mask, ir.IntType(WIDTH))), ir.IntType(64))


def _root_estimate(builder: Any, x: Any) -> Any:
    kind = ir.FunctionType(_DOUBLES, [_DOUBLES, _DOUBLES, ir.IntType(WIDTH)])
    target = cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.avx512.rsqrt14.pd.512")
    return builder.call(target, [x, x, ir.IntType(WIDTH)(-1)])


def _inverse_root(builder: Any, x: Any) -> Any:
    """The divider is slow, so AVX-512 refines its estimate y by the series of (1 − e)^(−1/2)."""
    one, fused = _DOUBLES([1.0] * WIDTH), _llvm("fmuladd")
    if not WIDE_REGISTERS:
        return builder.fdiv(one, _llvm("sqrt")(builder, x))
    y = _root_estimate(builder, x)
    e = fused(builder, builder.fneg(builder.fmul(x, y)), y, one)
    first, second, third = (_DOUBLES([term] * WIDTH) for term in (1 / 2, 3 / 8, 5 / 16))
    series = fused(builder, fused(builder, third, e, second), e, first)
    return fused(builder, builder.fmul(y, e), series, y)


def _estrin(builder: Any, x: Any, terms: list[Any]) -> Any:
    """Estrin's scheme, whose chain of dependent operations is far shorter than Horner's."""
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        joined = [_llvm("fmuladd")(builder, high, x, low) for low, high in pairs]
        terms, x = joined + terms[2 * len(joined) :], builder.fmul(x, x)
    return terms[0]


def _power_of_two(builder: Any, n: Any) -> Any:
    # Adding 2⁵² moves an integer into the low bits, from where it shifts into the exponent.
    biased = builder.bitcast(builder.fadd(n, _DOUBLES([2.0**52 + 1023] * WIDTH)), _INTEGERS)
    return builder.bitcast(builder.shl(biased, _INTEGERS([52] * WIDTH)), _DOUBLES)


def _exponent(builder: Any, x: Any) -> Any:
    biased = builder.lshr(builder.bitcast(x, _INTEGERS), _INTEGERS([52] * WIDTH))
    shifted = builder.or_(biased, builder.bitcast(_DOUBLES([2.0**52] * WIDTH), _INTEGERS))
    return builder.fsub(builder.bitcast(shifted, _DOUBLES), _DOUBLES([2.0**52 + 1023] * WIDTH))


def _tagged(builder: Any, *args: Any) -> Any:
    x, mask, tag = (builder.bitcast(arg, _INTEGERS) for arg in args)
    return builder.bitcast(builder.or_(builder.and_(x, builder.not_(mask)), tag), _DOUBLES)


load = _primitive(LANES, _load)  # load(array, index), with an integer or a tuple
load_rows = _primitive(LANES, _load_rows)  # (a, rows, n, column): a[rows[n + lane], column]
store = _primitive(types.none, _store)  # store(array, index, value); int32 cuts the digits off
prefetch = _primitive(types.none, _prefetch)  # prefetch(array, index); any address is harmless
splat = _function(lambda builder, x: x)
lane_numbers = _function(lambda builder: _DOUBLES([float(lane) for lane in range(WIDTH)]))
where = _function(ir.IRBuilder.select)
add_where = _function(_add_where)  # add_where(mask, total, value)
minimum = _function(_extreme("min", "<"))  # Both keep a NaN in their second argument.
maximum = _function(_extreme("max", ">"))
fma = _function(_llvm("fmuladd"))  # fma(x, y, z) = x y + z
sqrt = _function(_llvm("sqrt"))
inverse_sqrt = _function(_inverse_root)  # for positive normal numbers, to an ulp or two
rint = _function(_llvm("rint"))
floor = _function(_llvm("floor"))
total = _function(_reduction(ir.IRBuilder.fadd), types.float64)
smallest = _function(_reduction(_select("<")), types.float64)
any_lane = _function(_any, types.boolean)
lanes_set = _function(_count, types.int64)
polynomial = _function(_estrin)  # polynomial(x, coefficients), constant term first
power_of_two = _function(_power_of_two)  # 2ⁿ for whole n
binary_exponent = _function(_exponent)  # ⌊log₂ x⌋ for x > 0
tagged = _function(_tagged)  # tagged(x, mask, tag): the bits (x & ~mask) | tag
