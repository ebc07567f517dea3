"""A decoder of the live engine's groups, in plain Python, written from docs/format-live.md."""

from bisect import bisect_right
from itertools import accumulate, product

import numpy as np

PLAIN = [max(n // 4 - 1, 0) for n in range(60)] + [16]
LEAD = [n - 4 * PLAIN[n] for n in range(60)] + [0]


def wrap(value, bits):
    return (value + (1 << bits - 1)) % (1 << bits) - (1 << bits - 1)


def clip(value, low, high):
    return min(max(value, low), high)


def starts_of(context, roots):
    weights = [root * root for root in roots]
    if not any(weights):
        grade = 44 if context == 1 else (context - 2) // 4 if context < 50 else context - 38
        a = 5 * ((9 + 2 * (grade % 4)) << grade // 4) >> 1
        for n in range(60):
            b = 16 * (((2 * LEAD[n] + 1) << PLAIN[n]) - 1)
            weights[n] = ((a * a * 2**16 // (a * a + b * b)) ** 3 >> 24) << PLAIN[n]
        weights = [w if 2**13 * w >= sum(weights) else 0 for w in weights]
    total = sum(weights)
    frequencies = [max((2048 * w + total // 2) // total, w > 0) for w in weights] + [1]
    frequencies[weights.index(max(weights))] += 2048 - sum(frequencies)
    return [0, *accumulate(frequencies)]


class Group:
    def __init__(self, tables, shape, bits):
        self.shape, self.bits = shape, bits
        scheme = tables["scheme"].tolist()
        self.tile, self.knees = scheme[:2], scheme[10:12]
        self.colours, self.period, self.run, self.states = scheme[2:6]
        self.slowest, self.shift, self.usual, self.black = scheme[6:10]
        taps, self.filters = iter(tables["taps"].T.tolist()), []
        for age, count, first, *rest in tables["filters"].tolist():
            own = [next(taps) for _ in range(count)]
            self.filters.append((age, (own[:first], own[first:]), rest[:6], rest[6:]))
        rows = tables["roots"].tolist() if "roots" in tables else [[0] * 60] * 98
        self.starts = {c: starts_of(c, list(accumulate(rows[c]))) for c in range(1, 98)}
        self.top, self.fine, self.values, self.edges = 2**bits - 1, 0, None, None
        if "levels" in tables:
            self.values = [v - 1 for v in accumulate(g + 1 for g in tables["levels"].tolist())]
            self.top = len(self.values) - 1
        if "cells" in tables:
            self.seed, *widths = tables["cells"].tolist()
            sums = [0, *accumulate(widths[j >> 4] for j in range(16 * len(widths)))]
            self.edges = [(total - 15 * widths[0] + 15) >> 4 for total in sums]
            self.top, self.widths = len(widths) - 2, widths
            self.fine = min(16 - self.top.bit_length(), 4)

    def sample(self, rank, dither):
        if self.edges is None:
            return rank if self.values is None else self.values[rank]
        k = 16 * rank + 15 - dither
        last, (own, later) = self.edges[k + 16] - 1, self.widths[rank : rank + 2]
        pull = (2 * (later - own) * min(k % 16, 16 - k % 16) + 3 * (7 * k % 16) + 1) // 48
        middle = ((self.edges[k] + last + k % 2) >> 1) - pull
        return clip(max(middle, last - (later >> 1)), 0, 2**self.bits - 1)


class Tile:
    def __init__(self, group, number, height, width, body):
        self.group, self.number, self.height, self.width = group, number, height, width
        self.lines, self.body, self.at = width + width % group.colours, body, 0

    def dither(self, page, t, y):
        if self.group.edges is None:
            return 0
        key = ((self.group.seed + page) * 0x9E3779B1 + self.number * 0x85EBCA77) % 2**32
        place = 16 * (-(-self.lines // 16) * 16 * (y // 32) + t) + y % 32 // 2
        h = place * 0xC2B2AE3D % 2**32 ^ key
        h = (h ^ h >> 16) * 0x7FEB352D % 2**32
        h = (h ^ h >> 15) * 0x846CA68B % 2**32
        h ^= h >> 16
        return h >> 28 if y % 2 else (h >> 12) % 16

    def stored(self, pages):
        depth, size = self.group.top.bit_length(), -(-self.height * self.width // 8)
        assert len(self.body) == pages * depth * size
        for page in range(pages):
            ranks = {}
            for y, x in product(range(self.height), range(self.width)):
                byte, bit = divmod(y * self.width + x, 8)
                planes = [self.body[(page * depth + b) * size + byte] for b in range(depth)]
                rank = sum((plane >> 7 - bit & 1) << b for b, plane in enumerate(planes))
                ranks[(x + 2 * y) % self.lines, y] = min(rank, self.group.top)
            yield ranks

    def predicted(self, pages):
        group, kept = self.group, {}
        for page in range(pages):
            if page % group.run == 0:
                self.state = [self.word() + (self.word() << 16) for _ in range(group.states)]
            age = page // group.period if len(group.filters) > 1 else 0
            self.planes = kept[page - group.period] if age else {name: {} for name in "SMFDEA"}
            kept[page], ranks = self.planes, {}
            own = [f for f in group.filters if f[0] <= age][-1]
            for t in range(self.lines):
                ranks |= self.line(page, age, own, t)
            if (page + 1) % group.run == 0 or page + 1 == pages:
                assert set(self.state) == {2**16}
            yield ranks
        assert self.at == len(self.body)

    def word(self):
        self.at += 2
        return self.body[self.at - 2] + 256 * self.body[self.at - 1]

    def take(self, y, count):
        own = y % self.group.states
        self.state[own], bits = divmod(self.state[own], 1 << count)
        if self.state[own] < 2**16:
            self.state[own] = self.state[own] * 2**16 + self.word()
        return bits

    def read(self, name, t, y):
        c = self.group.colours
        if name == "D":
            return self.planes[name].get((t, y), 0)
        if name in "EA" and t < 0:
            return self.group.usual << self.group.shift
        while not 0 <= t < self.lines:
            t += c if t < 0 else -c
        while self.height > 1 and not 0 <= y < self.height:
            y += c if y < 0 else -c
        place = t, y if self.height > 1 else 0
        if name in "EA":
            return self.planes[name][place]
        return self.planes[name].get(place, -(2**15) if name == "S" else 0)

    def predict(self, own, t, y, dither):
        group, (_, stages, mix, biases) = self.group, own
        c, fine, shift = group.colours, group.fine, group.shift
        sums = [biases[(2 * (t % c) + stage) * c + y % c] for stage in (0, 1)]
        for stage, taps in enumerate(stages):
            for (plane, dt, dy, *weights), k in product(taps, (0, 1)):
                weight = weights[2 * (t % c * c + y % c) + k]
                sums[stage] += weight * self.read("SMFD"[plane], t + dt, y + dy + k)
        base = wrap((2**27 + sums[0]) >> 12, 16)
        guess = wrap(2**27 + sum(sums) + ((2 * dither - 15) << 7 + fine if group.edges else 0), 32)
        eighths = clip(guess >> 9 + fine, 4, 8 * group.top + 4)
        centre, flip = eighths >> 3, eighths % 8 >= 4
        errors = self.read("E", t - c, y) + self.read("E", t - 2 * c, y - c)
        spread = self.read("A", t - 1, y) + self.read("A", t - 2, y - 1)
        change = min(abs(wrap((centre << fine) - base, 16)), 32767 >> shift) << shift + 1
        parts = [min(max(centre - group.black, 0), knee) * (65535 // knee) for knee in group.knees]
        terms = zip(mix[1:], (errors, spread, change, *parts), strict=True)
        scale = mix[0] + sum(weight * term >> 16 for weight, term in terms)
        size = min(max(scale, spread >> 1) + (1 << shift - 1), 65535)
        e = size.bit_length() - 1
        grade = min(4 * (e - shift + 1) + (4 * size >> e) - 4, 59)
        phase = eighths % 4 if flip else 3 - eighths % 4
        return base, centre, flip, spread, 2 + 4 * grade + phase if grade < 12 else 38 + grade

    def residuals(self, contexts):
        found = []
        for first in range(0, self.height, 32):
            band, tokens = range(first, min(first + 32, self.height)), []
            for y in band:
                starts, own = self.group.starts[contexts[y]], y % self.group.states
                rest, slot = divmod(self.state[own], 2048)
                n = bisect_right(starts, slot) - 1
                self.state[own] = (starts[n + 1] - starts[n]) * rest + slot - starts[n]
                found.append((LEAD[n] << PLAIN[n]) + self.take(y, min(PLAIN[n], 5)))
                tokens.append(n)
            for y, n in zip(band, tokens, strict=True):
                found[y] += 32 * self.take(y, max(PLAIN[n] - 5, 0))
        return found

    def line(self, page, age, own, t):
        group, planes, ranks = self.group, self.planes, {}
        dithers = [self.dither(page, t, y) for y in range(self.height)]
        guesses = [self.predict(own, t, y, d) for y, d in enumerate(dithers)]
        seam, rate = age == 0 and t < group.colours, min(age.bit_length(), group.slowest)
        residuals = self.residuals([1 if seam else guess[-1] for guess in guesses])
        for y, (u, (base, centre, flip, spread, _)) in enumerate(
            zip(residuals, guesses, strict=True)
        ):
            gap, at = -(u + 1) // 2 if u % 2 else u // 2, (t, y)
            ranks[at] = min((centre - gap if flip else centre + gap) % 2**16, group.top)
            sample = (ranks[at] << group.fine) + ((15 - dithers[y]) >> 4 - group.fine)
            planes["S"][at], planes["D"][at] = sample - 2**15, wrap(sample - base, 16)
            planes["E"][at] = min(u, group.usual if seam else 32767 >> group.shift) << group.shift
            planes["A"][at] = (spread >> 1) + ((planes["E"][at] - (spread >> 1)) >> 3)
            mean, f = self.read("M", t, y), self.read("F", t, y)
            step = wrap(planes["S"][at] - mean, 16)
            f += (step % 2**rate << 8 - rate) - (f >> rate)
            carry = (f + 128) >> 8
            planes["M"][at], planes["F"][at] = (
                wrap(mean + (step >> rate) + carry, 16),
                f - 256 * carry,
            )
        return ranks


def decode(tables, chunks, shape, bits):
    """The samples `[pages, height, width]` of a group."""
    group, out = Group(tables, shape, bits), np.zeros(shape, np.uint16)
    corners = product(range(0, shape[1], group.tile[0]), range(0, shape[2], group.tile[1]))
    for number, ((top, left), chunk) in enumerate(zip(corners, chunks, strict=True)):
        part = out[:, top : top + group.tile[0], left : left + group.tile[1]]
        tile = Tile(group, number, *part.shape[1:], chunk[1:])
        for page, ranks in enumerate((tile.stored, tile.predicted)[chunk[0]](shape[0])):
            for (t, y), rank in ranks.items():
                if (x := (t - 2 * y) % tile.lines) < tile.width:
                    part[page, y, x] = group.sample(rank, tile.dither(page, t, y))
    return out
