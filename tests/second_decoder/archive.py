"""What docs/format-layered.md takes over from docs/format-archive.md."""

import functools
import itertools
import math

import numpy as np

from tests.second_decoder.arithmetic import clip


def wrap(value):
    return (int(value) + 2**31) % 2**32 - 2**31


def log(value):
    e = value.bit_length() - 1
    f = (256 * value >> e) - 256
    return 256 * e + f + (88 * f * (256 - f) >> 16)


@functools.cache
def shape_table(shape):
    nu = (3, 5, 7, 9, 13, 19, 35, 127)[shape]
    p = (nu + 1) // 2
    mass = [2**40 * (1024 * nu) ** p // (1024 * nu + (2 * i - 511) ** 2) ** p for i in range(512)]
    return [(2**28 - 2**16) * sum(mass[:i]) // sum(mass) for i in range(514)]


class Networks:
    def __init__(self, table, inputs):
        numbers = iter(table)

        def take(*shape):
            return np.array([*itertools.islice(numbers, math.prod(shape))], int).reshape(shape)

        self.count, depth = take(2)
        widths = [*take(depth), 3]
        steps = [take(self.count, width, 1) for width in widths]
        self.starts = [inputs - 12 if 0 < n < depth else 0 for n in range(depth + 1)]
        self.layers = [
            take(self.count, widths[n], inputs + sum(widths[:n]) - self.starts[n]) * steps[n]
            for n in range(depth + 1)
        ]

    def run(self, y, x, v):
        for start, layer in zip(self.starts, self.layers, strict=True):
            sums = layer[(2 * (y % 2) + x % 2) % self.count] @ v[start:]
            outputs = [wrap(total) >> 12 for total in sums]
            v = v + [clip(output, 0, 32767) for output in outputs]
        return outputs
