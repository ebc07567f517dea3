"""The machine runs a program on `LANES` neighbourhoods at once."""

from typing import NamedTuple

import numpy as np

from lfgnn.codec.core.lanes import LANES, Lanes, times_pair
from lfgnn.codec.core.program.steps import KNOTS, LARGEST, RESULTS, Kind, Program, Step
from lfgnn.support.jit import bare_kernel, inlined, inner
from lfgnn.support.simd import bit_length, convert, gather, load, reinterpret, select, splat, store

_BLOCK = 4
"""This many sums are worked out together, two products to an instruction."""
_SUMS, _PRODUCT, _GREATEST, _LEAST, _CURVE = map(int, Kind)
_KIND, _ROWS, _COUNT, _WIDTH, _SHIFT, _FLOOR, _OPERANDS, _NUMBERS, _FIRST_REGISTER = range(9)


class Machine(NamedTuple):
    """It is a program as the kernel reads it, with a thread's work space. It may have no steps."""

    steps: np.ndarray
    """It holds kind, sizes, shift, least result, and where its parts start: int64 `[steps, 9]`."""
    operands: np.ndarray
    """These int32 say for each row where its numbers start, and then which registers it reads."""
    numbers: np.ndarray
    """It holds weights, biases and knots: int32."""
    registers: np.ndarray
    """It is int16 `[registers · LANES]`."""
    pairs: np.ndarray
    """It holds one row's operands, two to a lane: int32."""

    def for_a_thread(self) -> "Machine":
        """Return the same program, with work space of its own."""
        return self._replace(
            registers=np.zeros_like(self.registers), pairs=np.zeros_like(self.pairs)
        )


def load_machine(program: Program | None, inputs: int) -> Machine:
    """Return the machine of a program that `read_program` has checked, or an idle one."""
    steps, heads = program.steps if program else [], list[list[int]]()
    operands, numbers = [np.zeros(0, np.int32)], [np.zeros(0, np.int32)]
    firsts = np.cumsum([1 + inputs, *(len(step.operands) * step.width for step in steps)])
    read = [np.arange(firsts[-1])[-RESULTS:], *(step.operands.ravel() for step in steps)]
    readers = np.bincount(np.concatenate(read))
    for number, step in enumerate(steps):
        before = np.arange(firsts[number - 1], firsts[number])
        if number and steps[number - 1].kind == Kind.SUMS and _rectifies(step, before, readers):
            heads[-1][_FIRST_REGISTER], heads[-1][_FLOOR] = firsts[number] * LANES, 0
            continue
        listed, packed = _packed(step)
        sizes = len(listed), listed.shape[1] - 1, step.width
        starts = sum(map(len, operands)), sum(map(len, numbers)), firsts[number] * LANES
        heads.append([step.kind, *sizes, step.shift, -LARGEST, *starts])
        operands.append(listed.ravel().astype(np.int32))
        numbers.append(packed.ravel().astype(np.int32))
    widest = max((head[_COUNT] for head in heads), default=0)
    return Machine(
        np.array(heads, np.int64).reshape(-1, _FIRST_REGISTER + 1),
        np.concatenate(operands),
        np.concatenate(numbers),
        np.zeros((firsts[-1] + _BLOCK) * LANES, np.int16),
        np.zeros((widest // 2 + 1) * LANES, np.int32),
    )


def _rectifies(step: Step, registers: np.ndarray, readers: np.ndarray) -> bool:
    """Say whether `step` is a ReLU of `registers` and their only reader, so the sums can do it."""
    relu = np.column_stack([registers, np.zeros_like(registers)])
    is_relu = step.kind == Kind.GREATEST and np.array_equal(step.operands, relu)
    return is_relu and bool((readers[registers] == 1).all())


def _packed(step: Step) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows of `Machine.operands`, and the step's numbers.

    Several sums lie in blocks: four biases, and then four pairs of weights for each two operands.
    """
    operands, numbers = step.operands, step.numbers
    if step.width > 1:
        odd, spare = operands.shape[1] % 2, -step.width % _BLOCK
        operands = np.pad(operands, [(0, 0), (0, odd)])
        weights = np.pad(numbers[..., :-1], [(0, 0), (0, spare), (0, odd)]).astype(np.int16)
        pairs = weights[..., 1::2].astype(np.int32) << 16 | weights[..., ::2].view(np.uint16)
        columns = np.concatenate(
            [np.pad(numbers[..., -1:], [(0, 0), (0, spare), (0, 0)]), pairs], 2
        )
        numbers = columns.reshape(len(columns), -1, _BLOCK, columns.shape[2]).swapaxes(2, 3)
    starts = step.sets * numbers[0].size if step.kind == Kind.SUMS else np.zeros(len(operands), int)
    return np.column_stack([starts, operands * LANES]), numbers


@inlined
def put_input(machine: Machine, number: int, values: Lanes) -> None:
    """Set input `number` from int32 lanes, which are clipped to a register's range."""
    _put(machine.registers, (1 + number) * LANES, values, -LARGEST)


@inlined
def _put(registers: np.ndarray, place: int, values: Lanes, floor: int) -> None:
    narrow = convert(min(max(values, -LARGEST - 1), LARGEST), np.int16)  # One instruction.
    store(registers, place, max(narrow, floor))


@inlined
def _read(registers: np.ndarray, place: int) -> Lanes:
    return convert(load(registers, place, LANES), np.int32)


@inlined
def _word(array: np.ndarray, at: int) -> int:
    return load(array, at, 1)[0]


@inner
def _many_sums(machine: Machine, step: np.ndarray) -> None:
    """A block's spare sums spill into registers that the next row or step then writes."""
    _, operands, numbers, registers, pairs = machine
    count, width, shift, floor = step[_COUNT], step[_WIDTH], step[_SHIFT], step[_FLOOR]
    listed, register, start = step[_OPERANDS], step[_FIRST_REGISTER], step[_NUMBERS]
    for _ in range(step[_ROWS]):
        for pair in range(count >> 1):
            low = _read(registers, _word(operands, listed + 2 * pair + 1))
            high = _read(registers, _word(operands, listed + 2 * pair + 2))
            store(pairs, pair * LANES, (low & 0xFFFF) | (high << 16))
        at = start + _word(operands, listed)
        for first in range(register, register + width * LANES, _BLOCK * LANES):
            biases = at
            a = b = c = d = splat(np.int32((1 << shift) >> 1), LANES)
            for pair in range(count >> 1):
                at += _BLOCK
                two = reinterpret(load(pairs, pair * LANES, LANES), np.int16)
                a += times_pair(two, _word(numbers, at))
                b += times_pair(two, _word(numbers, at + 1))
                c += times_pair(two, _word(numbers, at + 2))
                d += times_pair(two, _word(numbers, at + 3))
            at += _BLOCK
            _put(registers, first, (a >> shift) + _word(numbers, biases), floor)
            _put(registers, first + LANES, (b >> shift) + _word(numbers, biases + 1), floor)
            _put(registers, first + 2 * LANES, (c >> shift) + _word(numbers, biases + 2), floor)
            _put(registers, first + 3 * LANES, (d >> shift) + _word(numbers, biases + 3), floor)
        listed, register = listed + count + 1, register + width * LANES


@inner
def _single_sums(machine: Machine, step: np.ndarray) -> None:
    _, operands, numbers, registers, _ = machine
    count, shift, floor, start = step[_COUNT], step[_SHIFT], step[_FLOOR], step[_NUMBERS]
    listed, register = step[_OPERANDS], step[_FIRST_REGISTER]
    for _ in range(step[_ROWS]):
        weights, total = start + _word(operands, listed), splat(np.int32((1 << shift) >> 1), LANES)
        for place in range(count):
            value = _read(registers, _word(operands, listed + 1 + place))
            total += value * _word(numbers, weights + place)
        _put(registers, register, (total >> shift) + _word(numbers, weights + count), floor)
        listed, register = listed + count + 1, register + LANES


@inner
def _extremes(machine: Machine, step: np.ndarray) -> None:
    _, operands, _, registers, _ = machine
    count, listed, register = step[_COUNT], step[_OPERANDS] + 1, step[_FIRST_REGISTER]
    greatest = step[_KIND] == _GREATEST
    for _ in range(step[_ROWS]):
        best = load(registers, _word(operands, listed), LANES)
        for place in range(1, count):
            other = load(registers, _word(operands, listed + place), LANES)
            best = max(best, other) if greatest else min(best, other)
        store(registers, register, best)
        listed, register = listed + count + 1, register + LANES


@inner
def _products(machine: Machine, step: np.ndarray) -> None:
    _, operands, _, registers, _ = machine
    shift, listed, register = step[_SHIFT], step[_OPERANDS], step[_FIRST_REGISTER]
    for row in range(step[_ROWS]):
        first, second = _word(operands, listed + 3 * row + 1), _word(operands, listed + 3 * row + 2)
        product = _read(registers, first) * _read(registers, second) + ((1 << shift) >> 1)
        _put(registers, register + row * LANES, product >> shift, -LARGEST)


@inner
def _curves(machine: Machine, step: np.ndarray) -> None:
    """Draw straight lines between knots, which lie closer together towards zero."""
    _, operands, numbers, registers, _ = machine
    for row in range(step[_ROWS]):
        value = _read(registers, _word(operands, step[_OPERANDS] + 2 * row + 1))
        size = abs(value)
        octave = max(bit_length(size) - 4, 0)
        whole = size >> octave
        knot = (octave << 3) + whole + select(value < 0, value * 0 + KNOTS, 0) + step[_NUMBERS]
        below, above = gather(numbers, knot), gather(numbers, knot + 1)
        result = below + ((above - below) * (size - (whole << octave)) >> octave)
        _put(registers, step[_FIRST_REGISTER] + row * LANES, result, -LARGEST)


@inner
def run(machine: Machine) -> tuple[Lanes, Lanes]:
    """Return the two results, as int32 lanes. The machine has steps, and its inputs are set."""
    for number in range(len(machine.steps)):
        step = machine.steps[number]
        if step[_WIDTH] > 1:
            _many_sums(machine, step)
        elif step[_KIND] == _SUMS:
            _single_sums(machine, step)
        elif step[_KIND] == _PRODUCT:
            _products(machine, step)
        elif step[_KIND] == _CURVE:
            _curves(machine, step)
        else:
            _extremes(machine, step)
    first = len(machine.registers) - (_BLOCK + RESULTS) * LANES
    return _read(machine.registers, first), _read(machine.registers, first + LANES)


def run_program(program: Program, inputs: np.ndarray) -> np.ndarray:
    """Return the results, int32 `[count, 2]`, for the inputs `[count, program.inputs]`."""
    padded = np.pad(inputs.astype(np.int32), [(0, -len(inputs) % LANES), (0, 0)])
    batches = np.ascontiguousarray(padded.reshape(-1, LANES, program.inputs).swapaxes(1, 2))
    results = np.empty((len(batches), RESULTS, LANES), np.int32)
    _run_batches(load_machine(program, program.inputs), batches, results)
    return results.swapaxes(1, 2).reshape(-1, RESULTS)[: len(inputs)]


@bare_kernel
def _run_batches(machine: Machine, batches: np.ndarray, results: np.ndarray) -> None:
    for batch in range(len(batches)):
        for number in range(batches.shape[1]):
            put_input(machine, number, load(batches[batch], number * LANES, LANES))
        shift, scale_offset = run(machine)
        store(results[batch], 0, shift)
        store(results[batch], LANES, scale_offset)
