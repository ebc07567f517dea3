"""The layered engine, from docs/format-layered.md. Pictures are dictionaries by (r, c)."""

import functools
import math
from collections import defaultdict
from itertools import accumulate, product

from tests.second_decoder.archive import Networks, log, shape_table
from tests.second_decoder.arithmetic import clip, rounded
from tests.second_decoder.program import Program
from tests.second_decoder.symbols import Reader

RING = [offset for offset in product((-1, 0, 1), repeat=2) if offset != (0, 0)]
CROSS = [(0, 0), (0, -1), (0, 1), (-1, 0), (1, 0)]
EARLIER = [(0, -1), (-1, 0), (-1, -1), (-1, 1), (0, -2), (-2, 0)]
FURTHER = [(-1, -2), (-2, -1), (-2, 1), (-1, 2), (-2, -2), (-2, 2), (0, -3), (-3, 0)]


def g(v):
    return log(min(abs(v), 2**19) + 6)


def size(s):
    return (267, 292, 318, 347, 378, 412, 450, 490)[s % 8] << (s >> 3)


@functools.cache
def cosine(n, j, x):
    return round(2**20 * math.sqrt(2) * math.cos(math.pi * j * (x + 0.5) / n)) if j else 2**20


@functools.cache
def distribution(lossless, kind, shape, scale):
    def edge(k):
        if lossless:
            return 64 * k + 32 - 8 * kind
        if k < 0:
            return -edge(-1 - k)
        return (128 * k or 40) if kind else 128 * k + 64

    def below(k):
        i, part = divmod(clip((edge(k) << 24) // size(scale) + 2**20, 0, 2**21), 4096)
        return table[i] + ((table[i + 1] - table[i]) * part >> 12)

    table, n = shape_table(shape), max((scale >> 3) - (6 if lossless else 7), 0)
    spans = [below(((s << n) + 1) // 2) - below(-((s << n) // 2) - 1) for s in range(31)]
    return [0, *(span * 32736 // (2**28 - 2**16) for span in spans), 32736], n


class Numbers(Reader):
    def __init__(self, chunk):
        super().__init__(chunk)
        self.contexts = defaultdict(lambda: [0, 0])

    def flag(self, name):
        n = self.contexts[name]
        flag = self.symbol([0, *[32736 * (2 * n[0] + 1) // (2 * sum(n) + 2)] * 31, 32736]) > 0
        if sum(n) >= 62:
            n[:] = n[0] // 2, n[1] // 2
        n[flag] += 1
        return flag

    def count(self, first, lengths):
        if not self.flag(first):
            return 0
        n = 0
        while n < 20 and self.flag((lengths, "length", min(n, 3))):
            n += 1
        return (2**n + self.bits(n)) * (1 - 2 * self.bits(1))

    def index(self, t, n):
        s = self.symbol(t)
        if s == 0:
            return 0
        if s == 31:
            e = min(self.bits(5), 26)
            s += 2**e + self.bits(e) - 1
        folded = ((s - 1) << n) + 1 + self.bits(n)
        return (folded + 1) // 2 if folded % 2 else -(folded // 2)


class Plane:
    def __init__(self):
        self.value, self.error, self.magnitude, self.usual = {}, {}, {}, 0
        self.level, self.weights, self.taps = 0, [0] * 35, [0] * 6


class Chunk:
    """`present` is the set of (i, j, r, c) that are; `base` is a Plane on this picture."""

    def __init__(self, data, model, shape, staggered, present, base, shading):
        (self.network, self.program, self.ranks), self.base = model, base
        self.I, self.J, self.R, self.C = shape
        self.staggered, self.present, self.planes, self.step_delta = staggered, present, {}, 0
        self.step = None if self.ranks else int.from_bytes(data[:4], "little")
        self.numbers = Numbers(data if self.ranks else data[4:])
        self.positions = list(product(range(self.R), range(self.C)))
        self.factors = {
            (r, c): [256, 512 * r // self.R - 256, 512 * c // self.C - 256, *shading[r, c]]
            for r, c in self.positions
        }
        self.running, self.running_usual = dict.fromkeys(self.positions, 256), 256
        for i, j in product(range(self.I), range(self.J)):
            self.planes[i, j] = self.read_plane(i, j)

    def moved(self, at, dr, dc):
        return at[0] + dr, at[1] + dc + (self.staggered and at[0] % 2 and dr % 2)

    def near(self, picture, at, offset=(0, 0)):
        r, c = self.moved(at, *offset)
        return picture[min(max(r, 0), self.R - 1), min(max(c, 0), self.C - 1)]

    def terms(self, i, j):
        """Each as (X, its offset, Y or 0, its offset, the factor). X or Y is None if void."""

        def plane(m, n):
            return self.planes[m, n].value if (m, n) in self.planes else None

        def beside(di, dj):
            return plane(i + di, j + dj)

        def term(x, factor=0):
            return x, (0, 0), 0, None, factor

        def shaded(x):
            return [term(x, factor) for factor in range(10)]

        def rises(x, *offsets):
            return [(x, offset, x, (0, 0), 0) for offset in offsets]

        def slopes(x):
            return [(x, (0, 1), x, (0, -1), 0), (x, (1, 0), x, (-1, 0), 0)]

        base, constant = self.base.value, term(dict.fromkeys(self.positions, 2**20))
        if i == j == 0:
            around = [o for o in product(range(-2, 3), repeat=2) if o != (0, 0)]
            return [constant, *shaded(base), *rises(base, *around)]
        left, up = beside(0, -1), beside(-1, 0)
        if self.ranks:
            anchor = left if j else up
            others = [(beside(*o), (0, 0), anchor, (0, 0), 0) for o in EARLIER[1:] + FURTHER]
            crosses = rises(left, *CROSS[1:]) + rises(up, *CROSS[1:])
            return [
                constant,
                *shaded(anchor),
                term(base),
                *others,
                *crosses,
                *slopes(beside(-1, -1)),
            ]
        return [
            *(constant, *shaded(plane(0, 0)), term(base)),
            *(term(plane(*p)) for p in ((0, 1), (1, 0), (1, 1), (0, 2), (2, 0))),
            *(term(beside(*offset)) for offset in EARLIER),
            *(*slopes(left), *slopes(up), term(left, 4), term(up, 3)),
            *(*rises(beside(0, -2), *CROSS[1:3]), *rises(beside(-2, 0), *CROSS[3:])),
        ]

    def term_at(self, term, at):
        x, first, y, second, factor = term
        difference = self.near(x, at, first) - (self.near(y, at, second) if y else 0)
        return difference * self.factors[at][factor] >> 8

    def read_parameters(self, i, j, own):
        """Gives the trend."""
        read, sides = self.numbers, [self.planes.get(p) for p in ((i, j - 1), (i - 1, j))]
        levels = [side.level for side in sides if side] or [0]
        own.level = clip(sum(levels) // len(levels) + read.count("level", "level"), 0, 76)
        for name in ("weights", "taps"):
            if read.flag((name, "from")):
                setattr(own, name, list(getattr(sides[read.flag((name, "upper"))] or own, name)))
        if read.flag("any tap"):
            own.taps = [
                clip(tap + read.count(("tap", t), "tap"), 64) for t, tap in enumerate(own.taps)
            ]
        terms = {t: x for t, x in enumerate(self.terms(i, j)) if None not in (x[0], x[2])}
        if read.flag("any weight"):
            log_step = clip((own.level >> 2) - self.step_delta + read.count("step", "step"), -6, 16)
            self.step_delta = (own.level >> 2) - log_step
            for t, term in terms.items():
                if n := read.count(*((("weight", t), "weight") if i or j else ("first", "first"))):
                    total = sum(abs(self.term_at(term, at)) for at in self.positions)
                    gain = (n << (log_step + 24)) // (total // len(self.positions) + 1)
                    own.weights[t] = clip(own.weights[t] + gain, 2**31 - 1)
        used = [(term, own.weights[t]) for t, term in terms.items() if own.weights[t]]
        return {
            at: clip(rounded(sum(self.term_at(x, at) * w >> 16 for x, w in used), 8), 2**28)
            for at in self.positions
        }

    def read_plane(self, i, j):
        own, residuals, state = Plane(), {}, 0
        trends = self.read_parameters(i, j, own)
        m = (16, 19, 23, 27)[own.level % 4] << (own.level >> 2) >> 2 if own.level else 0
        for at in self.positions:
            sites = [(0, -1), (0, -2), (-1, -1), (-1, 0), (-1, 1), (-2, 0)]
            gathered = [
                tap * residuals.get(self.moved(at, *o), 0)
                for tap, o in zip(own.taps, sites, strict=True)
            ]
            above, shift = clip(rounded(sum(gathered[2:]), 5), 2**28), 0
            if m:
                shift, scale, shape = self.odds((i, j), own, m, at, trends[at], above)
            value = mean = clip(trends[at] + above + shift + rounded(sum(gathered[:2]), 5), 2**28)
            if self.ranks:
                value = mean = clip(mean, 0, 64 * (self.ranks - 1))
            if (i, j, *at) in self.present and self.ranks:
                fraction, index = mean - 64 * rounded(mean, 6), 0
                if m:
                    index = self.numbers.index(
                        *distribution(True, (abs(fraction) + 4) >> 3, shape, scale)
                    )
                value = 64 * clip(
                    rounded(mean, 6) + (-index if fraction < 0 else index), 0, self.ranks - 1
                )
            elif (i, j, *at) in self.present and m:
                kind = state % 2
                index = self.numbers.index(*distribution(False, kind, shape, scale))
                value = clip(mean + 64 * (2 * index - kind * clip(index, 1)), 2**28)
                state = (state >> 1) ^ 5 * kind ^ 2 * (index % 2)
            if (i, j, *at) in self.present and m:
                own.error[at], own.magnitude[at] = value - mean, min(abs(value - mean), 2**19)
            own.value[at], residuals[at] = value, value - trends[at]
        self.finish(i, j, own)
        return own

    def finish(self, i, j, own):
        there = {
            at: own.magnitude.get(at, 0) for at in self.positions if (i, j, *at) in self.present
        }
        own.usual = sum(there.values()) // max(len(there), 1)
        own.magnitude = {at: there.get(at, own.usual) for at in self.positions}
        inverse, n = 2**24 // (own.usual + 16), min((i * self.J + j + 1).bit_length(), 4)
        for at, magnitude in own.magnitude.items():
            self.running[at] += (min(magnitude * inverse >> 16, 2**14) - self.running[at]) >> n
        self.running_usual += ((own.usual * inverse >> 16) - self.running_usual) >> n

    def odds(self, place, own, m, at, trend, above):
        """The shift, the scale and the shape."""
        (i, j), planes = place, self.planes
        a = planes.get((i, j - 1), planes.get((i - 1, j), self.base))
        b = planes.get((i - 1, j), a)
        far = [
            planes.get((i + di, j + dj), other)
            for di, dj, other in ((0, -2, a), (-1, -1, a), (-2, 0, b), (-1, 1, b))
        ]

        def earlier(*offsets):
            return sum(own.magnitude.get(self.moved(at, *offset), m) for offset in offsets)

        def ring(picture):
            return sum(self.near(picture, at, offset) for offset in RING)

        near, running = g((a.usual + b.usual) >> 1), g(self.running_usual)
        inputs = [
            g(earlier((-1, -1), (-1, 0), (-1, 0), (-1, 1)) >> 2) - g(m),
            g(earlier((-1, -2), (-1, 2), (-2, -1), (-2, 0), (-2, 1)) >> 2) - g(m),
            g((a.magnitude[at] + b.magnitude[at]) >> 1) - near,
            g((ring(a.magnitude) + ring(b.magnitude)) >> 4) - near,
            g(self.running[at]) - running,
            g(ring(self.running) >> 3) - running,
            g(sum(p.magnitude[at] for p in far) >> 2) - g(sum(p.usual for p in far) >> 2),
            *(g(v) - g(m) for v in (planes.get((0, 0), self.base).value[at], trend, above)),
            sum(min(factor, 0) for factor in self.factors[at][8:]),
            *(near - g(m), g(m) - g(64), log(i * self.J + j + 1) >> 1, running - 2048, 256),
        ]
        _, widening, tail = map(int, self.network.run(0, 0, inputs))
        shift, change, shape = 0, 0, clip((tail >> 6) + 4, 0, 7)
        if self.program:
            unit = size(clip((log(m) + widening) >> 5, 0, 167))
            lengths = [*self.nodes(own, a, b, far, at, trend + above), trend + above, above]
            given = [clip(v * (2**38 // unit) >> 23, 2048) for v in lengths]
            given += [(1536 - log(m) - widening) >> 1, widening, inputs[7] >> 2, inputs[13] >> 1]
            shift, change = self.program([*given, 256 * (self.ranks > 0), 64 * shape - 224])
            shift = clip(shift * unit >> 16, 2**24)
        return shift, clip((log(m) + widening + change) >> 5, 0, 167), shape

    def nodes(self, own, a, b, far, at, guess):
        for offset in ((-1, -1), (-1, 0), (-1, 1), (-2, 0)):
            yield own.error.get(self.moved(at, *offset), 0)
            yield own.value.get(self.moved(at, *offset), 0) - guess
        for plane, offset in [*product((a, b), CROSS), *product(far, CROSS[:1])]:
            reference = plane.value[at] if offset != (0, 0) else guess if self.ranks else 0
            yield 0 if plane is self.base else plane.error.get(self.moved(at, *offset), 0)
            yield 0 if plane is self.base else self.near(plane.value, at, offset) - reference


class Mosaic:
    def __init__(self, track, tables, chunks):
        tables = {name: table.tolist() for name, table in tables.items()}
        self.lattice, self.chunks = track["lattice"], chunks
        self.black, self.lowest, self.highest = tables["range"]
        self.values = [
            total - 1 for total in accumulate(gap + 1 for gap in tables.get("levels", []))
        ]
        self.network = Networks(tables["networks"], 16)
        self.program = Program(tables["program"]) if "program" in tables else None
        (a, b, c, d), (tx, ty) = self.lattice["matrix"], self.lattice["offset"]
        self.samples = {
            ((c * x + d * y + ty) >> 32, (a * x + b * y + tx) >> 32): (y, x)
            for y, x in product(*map(range, track["shape"][-2:]))
        }
        self.H, self.W, self.shift = (self.lattice[key] for key in ("height", "width", "shift"))
        vs, us = zip(*self.samples, strict=True)
        first = (min(vs) + self.H // 2) // self.H // 2 * 2
        self.rows = range(first, (max(vs) + self.H // 2) // self.H + 1)
        first = (min(us) + self.W // 2 - self.shift) // self.W
        self.columns = range(first, (max(us) + self.W // 2) // self.W + 1)
        self.sectors, free = [], set(product(range(self.H), range(self.W)))
        for height, width, *cuts in zip(*tables["sectors"], strict=True):
            top, left = min(free)
            free -= set(product(range(top, top + height), range(left, left + width)))
            self.sectors.append((top, left, height, width, *cuts))
        assert not free
        self.base = self.read_base()

    def level(self, v, step):
        return clip(self.black + rounded(clip(v, 2**30) * step, 22), self.lowest, self.highest)

    def read_base(self):
        shape, nothing = (1, 1, len(self.rows), len(self.columns)), Plane()
        nothing.value = nothing.magnitude = defaultdict(int, {(0, 0): 0})
        present, shading = set(product(*map(range, shape))), defaultdict(lambda: [0] * 7)
        model = self.network, None, 0
        return Chunk(self.chunks[0], model, shape, self.shift > 0, present, nothing, shading)

    def preview(self, row, column):
        at = (
            clip(row - self.rows[0], 0, self.base.R - 1),
            clip(column - self.columns[0], 0, self.base.C - 1),
        )
        return self.level(self.base.planes[0, 0].value[at], self.base.step)

    def blocks(self, top, left, height, width, down, across):
        """For each position: its samples, its box as (top, left, height, width), its offsets."""
        (a, b, c, d), (tx, ty) = self.lattice["matrix"], self.lattice["offset"]
        for r, (row, m) in enumerate(product(self.rows, range(down))):
            for k, (column, n) in enumerate(product(self.columns, range(across))):
                v = row * self.H - self.H // 2 + top
                u = column * self.W - self.W // 2 + row % 2 * self.shift + left
                vs = range(v + m * height // down, v + (m + 1) * height // down)
                us = range(u + n * width // across, u + (n + 1) * width // across)
                own = {self.samples[site] for site in product(vs, us) if site in self.samples}
                box, subpixels = (0, 0, 0, 0), (0, 0)
                if own:
                    (y0, y1), (x0, x1) = ((min(axis), max(axis)) for axis in zip(*own, strict=True))
                    box = y0, x0, y1 - y0 + 1, x1 - x0 + 1
                    subpixels = [
                        clip(
                            ((p * (x0 + x1) + q * (y0 + y1) + 2 * t) >> 25)
                            - 128 * (s[0] + s[-1] + 1),
                            256,
                        )
                        for p, q, t, s in ((c, d, ty, vs), (a, b, tx, us))
                    ]
                yield (r, k), (own, box, subpixels)

    def read_sector(self, number):
        """Its samples, by (y, x)."""
        blocks, (down, across) = dict(self.blocks(*self.sectors[number])), self.sectors[number][4:]
        heights, widths = ([box[side] for _, box, _ in blocks.values()] for side in (2, 3))
        means = [256 * sum(sides) // max(sum(map(bool, sides)), 1) for sides in (heights, widths)]
        whole, base, present, shading = self.base.planes[0, 0], Plane(), set(), {}
        base.usual = whole.usual
        for at, (own, (top, left, m, n), (y, x)) in blocks.items():
            lenslet = at[0] // down, at[1] // across
            base.value[at], base.magnitude[at] = whole.value[lenslet], whole.magnitude[lenslet]
            larger = [
                clip(256 * side - mean, 256) for side, mean in zip((m, n), means, strict=True)
            ]
            shading[at] = [y, x, y * y >> 8, x * x >> 8, y * x >> 8, *larger]
            for i, j in product(range(m), range(n)):
                if not self.values or (top + i, left + j) in own:
                    present.add((i, j, *at))
        shape = max(*heights, 1), max(*widths, 1), len(self.rows) * down, len(self.columns) * across
        model, staggered = (
            (self.network, self.program, len(self.values)),
            self.shift and down == across == 1,
        )
        chunk = Chunk(self.chunks[1 + number], model, shape, staggered, present, base, shading)
        return {
            (y, x): self.sample(chunk, at, y - top, x - left, m, n)
            for at, (own, (top, left, m, n), _) in blocks.items()
            for y, x in own
        }

    def sample(self, chunk, at, y, x, m, n):
        if self.values:
            return self.values[chunk.planes[y, x].value[at] >> 6]
        half = [
            rounded(sum(chunk.planes[i, j].value[at] * cosine(n, j, x) for j in range(n)), 20)
            for i in range(m)
        ]
        return self.level(rounded(sum(half[i] * cosine(m, i, y) for i in range(m)), 20), chunk.step)
