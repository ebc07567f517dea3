"""Programs, from docs/format-program.md."""

from itertools import accumulate, islice


def clipped(value):
    return max(-32767, min(value, 32767))


class Program:
    def __init__(self, table):
        numbers = iter(map(int, table))

        def take(count):
            taken = list(islice(numbers, count))
            assert len(taken) == count
            return taken

        self.inputs, count = take(2)
        heads, self.steps = [take(6) for _ in range(count)], []
        for kind, rows, columns, _, _, shift in heads:
            operands = [list(accumulate(take(columns)))]
            for _ in range(rows - 1):
                operands.append([a + b for a, b in zip(operands[-1], take(columns), strict=True)])
            sets = list(accumulate(take(rows))) if kind == 0 else [0] * rows
            self.steps.append([kind, shift, operands, sets])
        for step, (kind, _, columns, width, sets, _) in zip(self.steps, heads, strict=True):
            weights = [[take(columns + 1) for _ in range(width)] for _ in range(sets)]
            step.append(take(210) if kind == 4 else weights)
        assert next(numbers, None) is None

    def __call__(self, inputs):
        """The shift of the mean and the change of the scale."""
        assert len(inputs) >= self.inputs
        cells = [0, *(clipped(int(value)) for value in inputs[: self.inputs])]
        for kind, shift, operands, sets, numbers in self.steps:
            for row, chosen in zip(operands, sets, strict=True):
                x = [cells[operand] for operand in row]
                cells += map(clipped, results(kind, shift, x, numbers, chosen))
        return cells[-2], cells[-1]


def results(kind, shift, x, numbers, chosen):
    half = 2**shift // 2
    if kind == 0:
        return [
            ((sum(w * v for w, v in zip(weights, x, strict=True)) + half) >> shift) + bias
            for *weights, bias in numbers[chosen]
        ]
    if kind == 1:
        return [(x[0] * x[1] + half) >> shift]
    if kind in (2, 3):
        return [max(x) if kind == 2 else min(x)]
    m = abs(x[0])
    e = max(m.bit_length() - 4, 0)
    k = 8 * e + (m >> e) + 105 * (x[0] < 0)
    return [numbers[k] + ((numbers[k + 1] - numbers[k]) * (m % 2**e) >> e)]
