"""A second decoder, written from docs/format-archive.md with nothing of the first."""

import bisect
import functools
import itertools
import math
import struct
import zlib

import numpy as np
import pytest

from lfgnn.codec.archive.encoder import encode
from lfgnn.codec.archive.entropy.chunks import TileCoder
from lfgnn.codec.archive.header_tables import write_header
from tests.archive_cases import plain_sensor, unfitted


def clip(value, low, high):
    return min(max(value, low), high)


def wrap(value):
    return (int(value) + 2**31) % 2**32 - 2**31


def log(value):
    e = value.bit_length() - 1
    f = (256 * value >> e) - 256
    return 256 * e + f + (88 * f * (256 - f) >> 16)


def mirror(index, length):
    index %= max(2 * length - 2, 1)
    return min(index, 2 * length - 2 - index)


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


class Tile:
    def __init__(self, tables, top, left, height, width):
        self.t = t = {name: table.tolist() for name, table in tables.items()}
        self.top, self.left, self.height, self.width = top, left, height, width
        self.count = len(t["levels"])
        self.near, self.far, self.black, self.least, self.usual = t["predictor"]
        self.shift = 36 - (self.count - self.black).bit_length()
        self.networks = Networks(t["networks"], self.near + self.far + 20)
        self.cells = t.get("cells", [256] * 64 + [0] * 96)
        self.roots, self.errors, self.surprises, self.grades = {}, {}, {}, {}

    def decode(self, chunk):
        places = list(itertools.product(range(self.height), range(self.width)))
        assert chunk[0] == 1
        *self.states, patches = struct.unpack_from("<16qI", chunk, 1)
        self.words = [word for (word,) in struct.iter_unpack("<I", chunk[133 + 6 * patches :])]
        ranks, order = {}, sorted((x + 2 * y, y % 2, y, x) for y, x in places)
        for _, front in itertools.groupby(order, lambda sample: sample[:2]):
            for number, (_, _, y, x) in enumerate(front):
                ranks[y, x] = self.sample(y, x, number % 16)
        assert not self.words and set(self.states) == {2**31}
        out = self.refined(ranks) if "refiner" in self.t else ranks
        flat = [out[place] for place in places]
        for place, rank in struct.iter_unpack("<IH", chunk[133 : 133 + 6 * patches]):
            flat[place] = rank
        return flat

    def inputs(self, y, x):
        near, count = self.near, self.near + self.far
        places = [(y + dy, x + dx) for dy, dx in zip(*self.t["edges"], strict=True)]
        stand_in = self.roots.get(places[0], self.roots.get(places[1], 2**17 - 1))
        heard = [self.roots.get(place, stand_in) for place in places[:count]]
        rim = any(place not in self.roots for place in places[near:count])
        taps = self.t["taps"][(2 * (y % 2) + x % 2) % len(self.t["taps"])]
        total = np.dot(taps[count:], heard[:near]) if rim else np.dot(taps[:count], heard)
        base = clip(wrap(total) >> 12, 0, 2**18 - 1)
        error = [self.errors.get(place, self.usual) for place in places[count:]]
        activity = (sum(error) >> 4) + self.least
        cleared = max(activity.bit_length() - 5, 0)
        activity = activity >> cleared << cleared
        reciprocal, limit = 2**21 // activity, 1023 * activity
        v = [clip(root - base, -limit, limit) * reciprocal >> 16 for root in heard]
        v[near:] = [0] * self.far if rim else v[near:]
        v += [((error[2 * j] + error[2 * j + 1]) * reciprocal >> 14) - 256 for j in range(8)]
        for a, b, c in self.t["waves"]:
            p = wrap(a * (self.top + y) + b * (self.left + x) + c) >> 16
            v.append(p * (32768 - abs(p)) >> 20)
        v += [log(activity) - log(self.usual), log(base + 1024) - 4352, 256 * rim, 256]
        return v, base, activity

    def below(self, rank, mean, scale, shape):
        if rank in (0, self.count):
            return 2**28 * (rank > 0)
        e, f, table = scale >> 4, scale & 15, shape_table(shape)
        distance = clip(256 * rank - 128 - mean, -(32 << e), 32 << e) * 2**15 >> e
        place = clip((distance * (1002 - 42 * f + (43 * f * f >> 6)) >> 9) + 2**20, 0, 2**21)
        i = place >> 12
        within = ((table[i + 1] - table[i]) >> 4) * (place & 4095) >> 8
        return table[i] + within + rank * (2**16 // self.count)

    def sample(self, y, x, lane):
        v, base, activity = self.inputs(y, x)
        o, count = self.networks.run(y, x, v), self.count
        centre = (base**2 >> (self.shift - 8)) + 256 * self.black
        spread = clip((2 * base + activity) * activity >> (self.shift - 8), 16, 2**24 - 1)
        mean = clip(centre + (o[0] * spread >> 8), -256 * count, 512 * count)
        scale, shape = clip((log(spread) + o[1]) >> 4, 32, 383), clip((o[2] >> 6) + 4, 0, 7)
        width, grade = self.cells[base >> 12], scale >> 3
        pull = (width >> 4) * self.cells[64 + grade] >> 4

        def low(k):
            return clip((mean - (width >> 1) + k * width + 255) >> 8, 0, count)

        def start(k):
            return self.below(low(k), mean, scale, shape)

        state, numbers = self.states[lane], range(-(2**18), 2**18)
        slot = state % 2**28
        k = numbers[bisect.bisect(numbers, slot, key=start) - 1]
        state = (start(k + 1) - start(k)) * (state >> 28) + slot - start(k)
        self.states[lane] = state if state >= 2**31 else state * 2**32 + self.words.pop(0)
        rank = clip((mean + k * width - clip(k, -1, 1) * pull + 127) >> 8, low(k), low(k + 1) - 1)
        self.roots[y, x] = math.isqrt(max(rank - self.black, 0) << self.shift)
        self.errors[y, x] = abs(self.roots[y, x] - base)
        self.surprises[y, x] = 4 * clip(k, -4, 4) * self.cells[112 + grade]
        self.grades[y, x] = grade
        return rank

    def refined(self, ranks):
        around, later, unit = self.t["refiner"]
        networks, out = Networks(self.t["refiner_networks"], around + later + 4), {}
        for (y, x), own in ranks.items():
            places = [(y + dy, x + dx) for dy, dx in zip(*self.t["refiner_edges"], strict=True)]
            heard = [ranks[mirror(a, self.height), mirror(b, self.width)] for a, b in places]
            v = [clip((r - own) * (2**18 // unit) >> 8, -32767, 32767) for r in heard[:around]]
            v += [self.surprises.get(place, 0) for place in places[around:]]
            surprise, grade = self.surprises[y, x], self.grades[y, x]
            v += [surprise, abs(surprise), 64 * (grade - 2 * unit.bit_length() - 7), 256]
            correction = clip(networks.run(y, x, v)[0], -256, 256)
            out[y, x] = clip(own + ((correction * unit + 2048) >> 12), 0, self.count - 1)
        return out


@pytest.mark.parametrize("kind", ["lossless", "lossy", "wild"])
def test_the_documented_decoder_agrees(kind):
    samples, _, header = unfitted(kind)
    tables, limits = write_header(header), np.full(len(header.levels), 12)
    values = np.cumsum(tables["levels"].astype(int) + 1) - 1
    for number, (top, left) in enumerate(itertools.product((0, 36), (0, 44))):
        ranks = np.searchsorted(values, samples[top : top + 36, left : left + 44]).astype(np.uint16)
        box = header.tiling.box(number)
        chunk, coded = TileCoder(header).predict(ranks, box, limits if kind == "lossy" else None)
        assert Tile(tables, top, left, *ranks.shape).decode(chunk) == coded.ravel().tolist()
        assert np.array_equal(coded, ranks) == (kind == "lossless")


def test_noise_is_stored_as_documented():
    samples = np.random.default_rng(0).integers(8, size=(9, 13), dtype=np.uint8)
    (chunk,) = encode(samples, plain_sensor(samples)).chunks
    bits = np.unpackbits(np.frombuffer(chunk[1:], np.uint8).reshape(3, -1), axis=1)
    assert chunk[0] == 0
    np.testing.assert_array_equal([1, 2, 4] @ bits[:, : samples.size], samples.ravel())


def test_patterns_are_deflated_as_documented():
    samples = np.add.outer(np.arange(41), np.arange(51)).astype(np.uint8) % 7
    (chunk,) = encode(samples, plain_sensor(samples)).chunks
    low, high = np.frombuffer(zlib.decompress(chunk[1:]), np.uint8).reshape(2, 41, 51).astype(int)
    r = np.pad(samples.astype(int), (2, 0))
    assert chunk[0] == 2
    expected = r[2:, 2:] - r[:-2, 2:] - r[2:, :-2] + r[:-2, :-2]
    np.testing.assert_array_equal(low + 256 * high, expected % 2**16)
