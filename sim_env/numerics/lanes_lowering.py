"""How Numba compiles the lanes of `lanes.py`: their two types, their operators, and each function in LLVM's terms.

It uses Numba's low-level extension interface. An operation there adds its instructions straight to the calling kernel,
and so takes no time to compile. A `Form` pairs the rule for an operation's type with the function that emits it.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

LANES = 16
"""The numbers in one value."""
HIDDEN_UNITS = 8
"""The units in the hidden layer of `lanes.network`."""
LOG_STEP = math.log(2) / 2**23
"""What `lanes.rough_log` adds for each step from one float32 to the next."""
LOG_OFFSET = -87.99
"""What it starts from: -127 ln(2) for the bias of the exponent, and 0.04 to centre its error."""

_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(32), LANES)
_FUSABLE = ("contract",)
"""The flag that lets LLVM merge a product and a sum into one instruction."""

_Function = TypeVar("_Function", bound=Callable[..., object])
_NumbaObject: TypeAlias = Any
"""An object of Numba or llvmlite, neither of which has type annotations."""


class _RealType(types.Type):
    """Numba's type for real lanes."""


class _ComplexType(types.Type):
    """Numba's type for complex lanes."""


_REAL = _RealType("Lanes")
_COMPLEX = _ComplexType("ComplexLanes")


@extending.register_model(_RealType)
class _RealModel(extending.models.PrimitiveModel):
    """Real lanes are one of LLVM's vectors."""

    def __init__(self, manager: _NumbaObject, numba_type: _RealType) -> None:
        super().__init__(manager, numba_type, _VECTOR)


@extending.register_model(_ComplexType)
class _ComplexModel(extending.models.StructModel):
    """Complex lanes are two of them."""

    def __init__(self, manager: _NumbaObject, numba_type: _ComplexType) -> None:
        super().__init__(manager, numba_type, [("real", _REAL), ("imag", _REAL)])


extending.make_attribute_wrapper(_ComplexType, "real", "real")
extending.make_attribute_wrapper(_ComplexType, "imag", "imag")


class _Value(NamedTuple):
    """An argument of an operation, while its kernel is compiled."""

    type: _NumbaObject
    """Its type in Numba."""
    code: _NumbaObject
    """Its value in LLVM."""


class _Emitter:
    """Adds instructions to the kernel that is being compiled. A *vector* is LLVM's value for real lanes."""

    def __init__(self, context: _NumbaObject, builder: _NumbaObject) -> None:
        self.context = context
        self.builder = builder
        self.add = functools.partial(builder.fadd, flags=_FUSABLE)
        self.subtract = functools.partial(builder.fsub, flags=_FUSABLE)
        self.multiply = functools.partial(builder.fmul, flags=_FUSABLE)

    def shuffled(self, vector: _NumbaObject, order: Sequence[int]) -> _NumbaObject:
        """The vector whose lane i is lane `order[i]` of another."""
        return self.builder.shuffle_vector(vector, vector, ir.Constant(_INTEGERS, list(order)))

    def broadcast(self, number: _NumbaObject) -> _NumbaObject:
        """A vector that repeats one float32."""
        first_lane = self.builder.insert_element(ir.Constant(_VECTOR, None), number, cgutils.int32_t(0))
        return self.shuffled(first_lane, [0] * LANES)

    def constant(self, number: float) -> _NumbaObject:
        """A vector that repeats a number which is known now."""
        return self.broadcast(ir.Constant(ir.FloatType(), number))

    def vector(self, value: _Value) -> _NumbaObject:
        """Real lanes, or any real number, as a vector."""
        if value.type == _REAL:
            return value.code
        return self.broadcast(self.context.cast(self.builder, value.code, value.type, types.float32))

    def parts(self, value: _Value) -> tuple[_NumbaObject, _NumbaObject]:
        """The real and the imaginary vector of complex lanes."""
        return self.builder.extract_value(value.code, 0), self.builder.extract_value(value.code, 1)

    def complex(self, real: _NumbaObject, imag: _NumbaObject) -> _NumbaObject:
        """Complex lanes from two vectors."""
        return cgutils.make_anonymous_struct(self.builder, [real, imag])

    def items(self, value: _Value) -> list[_Value]:
        """The items of a tuple."""
        return list(map(_Value, value.type, cgutils.unpack_tuple(self.builder, value.code)))

    def address(self, array: _Value, index: Sequence[_NumbaObject]) -> _NumbaObject:
        """The address of an array's entry. A negative index does not count from the end."""
        fields = self.context.make_array(array.type)(self.context, self.builder, array.code)
        return cgutils.get_item_pointer(self.context, self.builder, array.type, fields, index)

    def vector_address(self, array: _Value, index: _Value, part: int | None = None) -> _NumbaObject:
        """The address of the vector at an index. In a split array, `part` is 0 for the real one or else 1."""
        positions = [self.context.cast(self.builder, item.code, item.type, types.intp) for item in self.items(index)]
        if part is not None:
            positions.insert(-1, cgutils.intp_t(part))
        return self.builder.bitcast(self.address(array, positions), _VECTOR.as_pointer())

    def load(self, array: _Value, index: _Value, part: int | None = None) -> _NumbaObject:
        """The vector at `vector_address`."""
        return self.builder.load(self.vector_address(array, index, part), align=4)

    def size(self, vector: _NumbaObject) -> _NumbaObject:
        """The absolute values."""
        signature = ir.FunctionType(_VECTOR, [_VECTOR])
        fabs = cgutils.get_or_insert_function(self.builder.module, signature, f"llvm.fabs.v{LANES}f32")
        return self.builder.call(fabs, [vector])

    def softsign(self, vector: _NumbaObject) -> _NumbaObject:
        """`x / (1 + |x|)`."""
        return self.builder.fdiv(vector, self.add(self.constant(1), self.size(vector)))

    def weight(self, matrix: _Value, row: int, column: int) -> _NumbaObject:
        """A vector that repeats one entry of a matrix."""
        return self.broadcast(self.builder.load(self.address(matrix, [cgutils.intp_t(row), cgutils.intp_t(column)])))


class Form(NamedTuple):
    """The compiled form of an operation."""

    result_type: Callable[..., _NumbaObject]
    """From the types of the arguments to that of the result, or to None if it does not take such arguments."""
    emit: Callable[..., _NumbaObject]
    """From an `_Emitter` and a `_Value` for each argument to the result."""


def _register(function: Callable[..., object], form: Form, signatures: Sequence[Sequence[_NumbaObject]]) -> None:
    """Let kernels call a function in a form, with arguments of the types or classes of types in any signature."""

    def lower(context: _NumbaObject, builder: _NumbaObject, signature: _NumbaObject, codes: list) -> _NumbaObject:
        return form.emit(_Emitter(context, builder), *map(_Value, signature.args, codes))

    extending.type_callable(function)(lambda context: form.result_type)
    for signature in signatures:
        extending.lower_builtin(function, *signature)(lower)


def compiled_as(form: Form) -> Callable[[_Function], _Function]:
    """A decorator that leaves a function as it is for Python, and gives it a form for kernels."""

    def decorate(function: _Function) -> _Function:
        _register(function, form, [[types.VarArg(types.Any)]])
        return function

    return decorate


def _form(result_type: Callable[..., _NumbaObject]) -> Callable[[Callable[..., _NumbaObject]], Form]:
    """A decorator that makes a `Form` of the function that emits it."""
    return functools.partial(Form, result_type)


# The operators.

_NUMBERS = (types.Integer, types.Float)
_REAL_OPERANDS = [(_REAL, _REAL), *((_REAL, each) for each in _NUMBERS), *((each, _REAL) for each in _NUMBERS)]
_COMPLEX_BY_REAL = [(_COMPLEX, each) for each in (_REAL, *_NUMBERS)]
_REAL_BY_COMPLEX = [(each, _COMPLEX) for each in (_REAL, *_NUMBERS)]


def _is_real(numba_type: _NumbaObject) -> bool:
    """Whether a type is that of real lanes or of a real number."""
    return numba_type == _REAL or isinstance(numba_type, _NUMBERS)


def _real_result(first: _NumbaObject, second: _NumbaObject) -> _NumbaObject:
    """The type of an operation on real lanes and anything real."""
    return _REAL if _REAL in (first, second) and _is_real(first) and _is_real(second) else None


def _sum_type(first: _NumbaObject, second: _NumbaObject) -> _NumbaObject:
    return _COMPLEX if first == second == _COMPLEX else _real_result(first, second)


def _quotient_type(first: _NumbaObject, second: _NumbaObject) -> _NumbaObject:
    return _COMPLEX if first == _COMPLEX and _is_real(second) else _real_result(first, second)


def _product_type(first: _NumbaObject, second: _NumbaObject) -> _NumbaObject:
    return _sum_type(first, second) or _quotient_type(first, second) or _quotient_type(second, first)


def _part_by_part(instruction: str, emitter: _Emitter, first: _Value, second: _Value) -> _NumbaObject:
    """A sum or a difference, or a product or a quotient in which at most `first` is complex."""
    apply = functools.partial(getattr(emitter.builder, instruction), flags=_FUSABLE)
    if first.type != _COMPLEX:
        return apply(emitter.vector(first), emitter.vector(second))
    operands = emitter.parts(second) if second.type == _COMPLEX else [emitter.vector(second)] * 2
    return emitter.complex(*map(apply, emitter.parts(first), operands))


def _product(emitter: _Emitter, first: _Value, second: _Value) -> _NumbaObject:
    if second.type != _COMPLEX:
        return _part_by_part("fmul", emitter, first, second)
    if first.type != _COMPLEX:
        return _part_by_part("fmul", emitter, second, first)
    a, b = emitter.parts(first)
    c, d = emitter.parts(second)
    real = emitter.subtract(emitter.multiply(a, c), emitter.multiply(b, d))
    imag = emitter.add(emitter.multiply(a, d), emitter.multiply(b, c))
    return emitter.complex(real, imag)


def _register_operators() -> None:
    alike = [*_REAL_OPERANDS, (_COMPLEX, _COMPLEX)]
    operators: list[tuple[str, Form, Sequence[Sequence[_NumbaObject]]]] = [
        ("add", Form(_sum_type, functools.partial(_part_by_part, "fadd")), alike),
        ("sub", Form(_sum_type, functools.partial(_part_by_part, "fsub")), alike),
        ("mul", Form(_product_type, _product), alike + _COMPLEX_BY_REAL + _REAL_BY_COMPLEX),
        ("truediv", Form(_quotient_type, functools.partial(_part_by_part, "fdiv")), _REAL_OPERANDS + _COMPLEX_BY_REAL),
    ]
    for name, form, signatures in operators:
        _register(getattr(operator, name), form, signatures)
        _register(getattr(operator, f"i{name}"), form, signatures)  # such as `+=`
    _register(abs, Form(_same_real, lambda emitter, values: emitter.size(values.code)), [[_REAL]])


def _same_real(values: _NumbaObject) -> _NumbaObject:
    """The type of an operation from real lanes to real lanes."""
    return _REAL if values == _REAL else None


_register_operators()


# The functions. `lanes.py` says what each does.


def _fits(array: _NumbaObject, axes: int) -> bool:
    """Whether a type is that of a contiguous array of float32 with so many axes."""
    return isinstance(array, types.Array) and (array.dtype, array.layout, array.ndim) == (types.float32, "C", axes)


@_form(lambda array, index: _REAL if _fits(array, len(index)) else None)
def load(emitter: _Emitter, array: _Value, index: _Value) -> _NumbaObject:
    return emitter.load(array, index)


@_form(lambda array, index: _COMPLEX if _fits(array, len(index) + 1) else None)
def load_complex(emitter: _Emitter, array: _Value, index: _Value) -> _NumbaObject:
    return emitter.complex(emitter.load(array, index, 0), emitter.load(array, index, 1))


def _store_type(array: _NumbaObject, index: _NumbaObject, values: _NumbaObject) -> _NumbaObject:
    axes = len(index) + (values == _COMPLEX)
    return types.none if values in (_REAL, _COMPLEX) and _fits(array, axes) and array.mutable else None


@_form(_store_type)
def store(emitter: _Emitter, array: _Value, index: _Value, values: _Value) -> _NumbaObject:
    if values.type == _REAL:
        emitter.builder.store(values.code, emitter.vector_address(array, index), align=4)
    else:
        for part, vector in enumerate(emitter.parts(values)):
            emitter.builder.store(vector, emitter.vector_address(array, index, part), align=4)
    return emitter.context.get_dummy_value()


@_form(lambda value: _REAL if _is_real(value) else None)
def repeated(emitter: _Emitter, value: _Value) -> _NumbaObject:
    return emitter.vector(value)


@_form(lambda real, imag: _COMPLEX if real == imag == _REAL else None)
def complex_lanes(emitter: _Emitter, real: _Value, imag: _Value) -> _NumbaObject:
    return emitter.complex(real.code, imag.code)


@_form(lambda values: _COMPLEX if values == _COMPLEX else None)
def conjugate(emitter: _Emitter, values: _Value) -> _NumbaObject:
    real, imag = emitter.parts(values)
    return emitter.complex(real, emitter.builder.fneg(imag))


@_form(lambda first, second: _REAL if first == second == _COMPLEX else None)
def alignment(emitter: _Emitter, first: _Value, second: _Value) -> _NumbaObject:
    return emitter.add(*map(emitter.multiply, emitter.parts(first), emitter.parts(second)))


@_form(lambda values: _REAL if values == _COMPLEX else None)
def squared_size(emitter: _Emitter, values: _Value) -> _NumbaObject:
    return alignment.emit(emitter, values, values)


@_form(_real_result)
def maximum(emitter: _Emitter, first: _Value, second: _Value) -> _NumbaObject:
    vectors = emitter.vector(first), emitter.vector(second)
    return emitter.builder.select(emitter.builder.fcmp_ordered(">", *vectors), *vectors)


@_form(lambda values: types.float32 if values == _REAL else None)
def total(emitter: _Emitter, values: _Value) -> _NumbaObject:
    sums = values.code
    distance = LANES // 2
    while distance:  # each round adds the upper half of what is left to the lower half
        sums = emitter.add(sums, emitter.shuffled(sums, [(lane + distance) % LANES for lane in range(LANES)]))
        distance //= 2
    return emitter.builder.extract_element(sums, cgutils.int32_t(0))


@_form(_same_real)
def rough_log(emitter: _Emitter, values: _Value) -> _NumbaObject:
    bits = emitter.builder.sitofp(emitter.builder.bitcast(values.code, _INTEGERS), _VECTOR)
    return emitter.add(emitter.multiply(bits, emitter.constant(LOG_STEP)), emitter.constant(LOG_OFFSET))


@_form(_same_real)
def softsign(emitter: _Emitter, values: _Value) -> _NumbaObject:
    return emitter.softsign(values.code)


def _network_type(
    hidden: _NumbaObject, output: _NumbaObject, inputs: _NumbaObject, outputs: _NumbaObject
) -> _NumbaObject:
    if _fits(hidden, 2) and _fits(output, 2) and all(map(_is_real, inputs)) and isinstance(outputs, types.Literal):
        return types.UniTuple(_REAL, outputs.literal_value)
    return None


@_form(_network_type)
def network(emitter: _Emitter, hidden: _Value, output: _Value, inputs: _Value, outputs: _Value) -> _NumbaObject:
    vectors = [emitter.vector(item) for item in emitter.items(inputs)]
    results = [emitter.constant(-0.0)] * outputs.type.literal_value  # LLVM drops the sum with a negative zero
    for unit in range(HIDDEN_UNITS):
        activation = emitter.weight(hidden, len(vectors), unit)
        for row, vector in enumerate(vectors):
            activation = emitter.add(activation, emitter.multiply(emitter.weight(hidden, row, unit), vector))
        activity = emitter.softsign(activation)
        for index, result in enumerate(results):
            results[index] = emitter.add(result, emitter.multiply(emitter.weight(output, unit, index), activity))
    return cgutils.pack_array(emitter.builder, results)
