"""Vector arithmetic for Numba, which does not vectorise an FFT's butterflies by itself.

A `traced` function runs once, while its caller is compiled, and each operation on its `Lanes`
writes an LLVM instruction. LLVM fits those to whatever registers the processor has. Memory is
reached through bare pointers, since counting references would cost more than the arithmetic, and
nothing here checks its bounds.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

#: In memory, so many real parts are followed by their imaginary parts.
LANES = 8
WIDTH = 2 * LANES
#: The doubles that `dot` works on side by side.
BATCH = 16

_VECTOR = ir.VectorType(ir.FloatType(), LANES)


@dataclass
class Integer:
    builder: Any
    value: Any

    def _of(self, other: "Integer | int") -> Any:
        return other.value if isinstance(other, Integer) else self.value.type(other)

    def __add__(self, other: "Integer | int") -> "Integer":
        return Integer(self.builder, self.builder.add(self.value, self._of(other)))

    def __mul__(self, other: "Integer | int") -> "Integer":
        return Integer(self.builder, self.builder.mul(self.value, self._of(other)))

    def when(self, number: int) -> Any:
        """What is traced inside this context runs only if the integer is that number."""
        return self.builder.if_then(self.builder.icmp_signed("==", self.value, self._of(number)))

    def unless(self, number: int) -> Any:
        return self.builder.if_then(self.builder.icmp_signed("!=", self.value, self._of(number)))

    @contextmanager
    def count_from(self, start: int) -> Iterator["Integer"]:
        """What is traced inside this context runs for each number up to the integer."""
        with cgutils.for_range(self.builder, self.value, self._of(start)) as loop:
            yield Integer(self.builder, loop.index)


@dataclass
class Lanes:
    """Complex numbers that move in step."""

    builder: Any
    real: Any
    imaginary: Any

    def _each(self, instruction: Any, real: Any, imaginary: Any) -> "Lanes":
        pairs = (self.real, real), (self.imaginary, imaginary)
        return Lanes(self.builder, *(instruction(*p, flags=["contract", "nsz"]) for p in pairs))

    def __add__(self, other: "Lanes") -> "Lanes":
        return self._each(self.builder.fadd, other.real, other.imaginary)

    def __sub__(self, other: "Lanes") -> "Lanes":
        return self._each(self.builder.fsub, other.real, other.imaginary)

    def __mul__(self, factor: Any) -> "Lanes":
        """By a Python float, or by a real vector."""
        factor = ir.Constant(_VECTOR, [factor] * LANES) if isinstance(factor, float) else factor
        return self._each(self.builder.fmul, factor, factor)

    def weighted(self, weights: "Lanes") -> "Lanes":
        """Float by float, for real numbers that merely lie where complex ones would."""
        return self._each(self.builder.fmul, weights.real, weights.imaginary)

    def conjugate(self) -> "Lanes":
        return Lanes(self.builder, self.real, self.builder.fneg(self.imaginary))

    def turned(self, sign: int) -> "Lanes":
        """Times ``sign · i``."""
        if sign > 0:
            return Lanes(self.builder, self.builder.fneg(self.imaginary), self.real)
        return Lanes(self.builder, self.imaginary, self.builder.fneg(self.real))


@dataclass
class Memory:
    """Floats. An index counts floats, and gives the `Lanes` that start there."""

    builder: Any
    start: Any

    def vector(self, at: Integer) -> Any:
        return self.builder.load(self.place(at), align=4)

    def repeated(self, at: Integer) -> Any:
        """One float in every lane."""
        value = self.builder.load(self._float(at))
        first = self.builder.insert_element(ir.Constant(_VECTOR, None), value, ir.IntType(32)(0))
        return _shuffle(self.builder, first, first, [0] * LANES)

    def copy_float(self, to: Integer, source: "Memory", at: Integer) -> None:
        self.builder.store(self.builder.load(source._float(at)), self._float(to))

    def __getitem__(self, at: Integer) -> Lanes:
        return Lanes(self.builder, self.vector(at), self.vector(at + LANES))

    def __setitem__(self, at: Integer, value: Lanes) -> None:
        self.builder.store(value.real, self.place(at), align=4)
        self.builder.store(value.imaginary, self.place(at + LANES), align=4)

    def _float(self, at: Integer) -> Any:
        return self.builder.gep(self.start, [at.value])

    def place(self, at: Integer, kind: Any = _VECTOR) -> Any:
        return self.builder.bitcast(self._float(at), kind.as_pointer())


def transposed(rows: list[Lanes]) -> list[Lanes]:
    builder, half = rows[0].builder, LANES // 2
    zipped = [lane + offset for lane in range(LANES) for offset in (0, LANES)]
    # Each perfect shuffle moves one bit of the row's index into the column's.
    for _ in range(half.bit_length()):
        rows = [
            Lanes(
                builder,
                _shuffle(builder, upper.real, lower.real, indices),
                _shuffle(builder, upper.imaginary, lower.imaginary, indices),
            )
            for upper, lower in zip(rows[:half], rows[half:], strict=True)
            for indices in (zipped[:LANES], zipped[LANES:])
        ]
    return rows


def _shuffle(builder: Any, first: Any, second: Any, indices: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), LANES), indices)
    return builder.shuffle_vector(first, second, mask)


def traced(function: Callable[..., None]) -> Callable[..., None]:
    """For kernels to call, with `pointer`s for its `Memory` and integers for its `Integer`s."""

    @intrinsic
    def call(_typing: Any, *kinds: Any) -> Any:
        def build(_context: Any, builder: Any, _signature: Any, values: Any) -> None:
            pairs = zip(kinds, cgutils.unpack_tuple(builder, values[0]), strict=True)
            function(
                *(
                    (Memory if isinstance(k, types.CPointer) else Integer)(builder, v)
                    for k, v in pairs
                )
            )

        return types.none(types.StarArgTuple.from_types(kinds)), build

    return call


@traced
def dot(
    out: Memory,
    first: Memory,
    first_start: Integer,
    first_step: Integer,
    second: Memory,
    second_start: Integer,
    second_step: Integer,
    count: Integer,
) -> None:
    """A sum of products that stays in registers. Starts and steps count batches of doubles."""
    builder, kind = out.builder, ir.VectorType(ir.DoubleType(), BATCH)
    total = cgutils.alloca_once_value(builder, ir.Constant(kind, None))
    with count.count_from(0) as n:
        factors = (
            builder.load(memory.place((start + n * step) * BATCH, kind), align=8)
            for memory, start, step in (
                (first, first_start, first_step),
                (second, second_start, second_step),
            )
        )
        product = builder.fmul(*factors, flags=["contract"])
        builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
    builder.store(builder.load(total), out.place(count * 0, kind), align=8)


@intrinsic
def pointer(_typing: Any, array: Any) -> Any:
    """To a contiguous array, which the caller must keep alive."""

    def build(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return context.make_array(array)(context, builder, values[0]).data

    return types.CPointer(array.dtype)(array), build
