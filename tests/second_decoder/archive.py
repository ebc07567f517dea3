"""The `archive` and `recording` engines, from docs/format-archive.md and nothing of the first."""

import bisect
import functools
import io
import itertools
import math
import struct
import zlib

import numpy as np

from tests.second_decoder.program import Program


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
        self.planes, self.references = t.get("planes", [0] * len(t["edges"][0])), []
        self.program = Program(t["program"]) if "program" in t else None

    def decode(self, chunk):
        """The ranks of a predicted chunk of the `archive` engine, in raster order."""
        assert chunk[0] == 1
        *states, patches = struct.unpack_from("<16qI", chunk, 1)
        words = [word for (word,) in struct.iter_unpack("<I", chunk[133 + 6 * patches :])]
        ranks = self.predicted(states, words, {}, chunk[133 : 133 + 6 * patches])
        assert not words and set(states) == {2**31}
        return list(ranks.values())

    def predicted(self, states, words, known, patches):
        """The rank at each place. `states` and `words` are used up in place."""
        places = list(itertools.product(range(self.height), range(self.width)))
        self.states, self.words = states, words
        ranks, order = dict(known), sorted((x + 2 * y, y % 2, y, x) for y, x in places)
        for place, rank in known.items():
            self.roots[place], self.errors[place], self.grades[place] = self.root(rank), 0, 0
        for _, front in itertools.groupby(order, lambda sample: sample[:2]):
            for number, (_, _, y, x) in enumerate(front):
                if (y, x) not in known:
                    ranks[y, x] = self.sample(y, x, number % 16)
        out = self.refined(ranks) | known if "refiner" in self.t else ranks
        out = {place: out[place] for place in places}
        return out | {places[place]: rank for place, rank in struct.iter_unpack("<IH", patches)}

    def root(self, rank):
        return math.isqrt(max(rank - self.black, 0) << self.shift)

    def inputs(self, y, x):
        near, count = self.near, self.near + self.far
        places = [(y + dy, x + dx) for dy, dx in zip(*self.t["edges"], strict=True)]
        found = [
            (self.references[plane - 1] if plane else self.roots if n < count else self.errors).get(
                at
            )
            for n, (plane, at) in enumerate(zip(self.planes, places, strict=True))
        ]
        stand_in = next(root for root in (*found[:2], 2**17 - 1) if root is not None)
        heard = [stand_in if root is None else root for root in found[:count]]
        rim = None in found[near:count]
        taps = self.t["taps"][(2 * (y % 2) + x % 2) % len(self.t["taps"])]
        total = np.dot(taps[count:], heard[:near]) if rim else np.dot(taps[:count], heard)
        base = clip(wrap(total) >> 12, 0, 2**18 - 1)
        error = [self.usual if each is None else each for each in found[count:]]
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

    def corrected(self, o, v, y, x, coarseness):
        near, far, others = v[: self.near], v[self.near :][: self.far], v[self.near + self.far : -1]
        inputs = []
        for heard, count in ((near, 12), (far, 6)):
            inputs += [clip((8 * each - o[0]) >> 1, -2048, 2048) for each in heard[:count]]
            inputs += [0] * (count - len(heard))
        inputs += [*others, clip(o[0], -2048, 2048), o[1], o[2], max(coarseness + 512, 0) >> 1]
        shift, widening = self.program([*inputs, 256 * (y % 2), 256 * (x % 2)])
        return o[0] + shift, o[1] + widening, o[2]

    def draw(self, y, x):
        h = wrap((65536 * (self.top + y) + self.left + x) * 0x2C1B3C6D)
        h = wrap(((h ^ h >> 15) + self.t["dither"]) * 0x297A2D39)
        return wrap((h ^ h >> 15) * 0x1B873593) >> 17 & 32767

    def sample(self, y, x, lane):
        v, base, activity = self.inputs(y, x)
        o, count = self.networks.run(y, x, v), self.count
        centre = (base**2 >> (self.shift - 8)) + 256 * self.black
        spread = clip((2 * base + activity) * activity >> (self.shift - 8), 16, 2**24 - 1)
        width = self.cells[base >> 12]
        if self.program:
            o = self.corrected(o, v, y, x, log(width) - log(spread))
        mean = clip(centre + (o[0] * spread >> 8), -256 * count, 512 * count)
        scale, shape = clip((log(spread) + o[1]) >> 4, 32, 383), clip((o[2] >> 6) + 4, 0, 7)
        grade = scale >> 3
        middle, pull = mean, (width >> 4) * self.cells[64 + grade] >> 4
        if "dither" in self.t:
            middle, pull = 256 * (self.draw(y, x) * (width >> 8) >> 15), 0

        def low(k):
            return clip((middle - (width >> 1) + k * width + 255) >> 8, 0, count)

        def start(k):
            return self.below(low(k), mean, scale, shape)

        state, numbers = self.states[lane], range(-(2**18), 2**18)
        slot = state % 2**28
        k = numbers[bisect.bisect(numbers, slot, key=start) - 1]
        state = (start(k + 1) - start(k)) * (state >> 28) + slot - start(k)
        self.states[lane] = state if state >= 2**31 else state * 2**32 + self.words.pop(0)
        rank = clip((middle + k * width - clip(k, -1, 1) * pull + 127) >> 8, low(k), low(k + 1) - 1)
        self.roots[y, x] = self.root(rank)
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
            surprise, grade = self.surprises.get((y, x), 0), self.grades[y, x]
            v += [surprise, abs(surprise), 64 * (grade - 2 * unit.bit_length() - 7), 256]
            correction = clip(networks.run(y, x, v)[0], -256, 256)
            out[y, x] = clip(own + ((correction * unit + 2048) >> 12), 0, self.count - 1)
        return out


def plain_ranks(kind, source, count, height, width):
    """A stored or a deflated tile of a recording."""
    if kind == 0:
        ranks = np.zeros(height * width, int)
        for bit in range((count - 1).bit_length()):
            plane = np.frombuffer(source.read(-(-ranks.size // 8)), np.uint8)
            ranks += np.unpackbits(plane)[: ranks.size].astype(int) << bit
        return dict(np.ndenumerate(ranks.reshape(height, width)))
    low, high = np.frombuffer(zlib.decompress(counted(source)), np.uint8).reshape(2, height, width)
    r = {}
    for y, x in np.ndindex(height, width):
        near = r.get((y - 2, x), 0) + r.get((y, x - 2), 0) - r.get((y - 2, x - 2), 0)
        r[y, x] = (int(low[y, x]) + 256 * int(high[y, x]) + near) % 2**16
    return r


def counted(source):
    return source.read(int.from_bytes(source.read(4), "little"))


def page_tables(tables, page):
    """The tables of a page's fit, as that page uses them."""
    (fit, back, _), ages = tables["pages"][:, page].tolist(), tables["pages"][2].tolist()
    own = {n.split("/")[1]: table for n, table in tables.items() if n.startswith(f"{fit}/")}
    if "dither" in own:
        own["dither"] = np.array((int(own["dither"]) - 1 + page * 0x3C6EF35F) % (2**31 - 1) + 1)
    if np.any(own.get("planes", 0)):
        age, stages = ages[page - back], [own["taps"], *own.get("later_taps", [])]
        own["waves"] = np.vstack([own["waves"][:7], [0, 0, 2**30 // age]])
        own["taps"] = stages[min((age - 1).bit_length(), len(stages) - 1)]
        if page in own.get("own_pages", []):
            own["taps"] = own["own_taps"][own["own_pages"].tolist().index(page)]
    return own


def planes_left(roots, before, age):
    if age == 1:
        return [roots, roots, roots, dict.fromkeys(roots, 0)]

    def towards(old, new, n):
        return {at: old[at] + ((new[at] - old[at]) * (4096 // n) + 2048 >> 12) for at in old}

    _, recent, mean, flicker = before
    change = {at: abs(roots[at] - recent[at]) for at in roots}
    means = towards(recent, roots, min(age, 4)), towards(mean, roots, age)
    return [roots, *means, towards(flicker, change, age - 1)]


def recording_tile(tables, chunk, top, left, height, width):
    """One tile's samples `[pages, height, width]`, and the kinds of its pages and its blocks."""
    source, pages = io.BytesIO(chunk), tables["pages"].shape[1]
    outline = io.BytesIO(zlib.decompress(counted(source)))
    kinds, blocks = outline.read(pages), [*np.ndindex(-(-height // 8), -(-width // 8))]
    maps = [dict(zip(blocks, outline.read(len(blocks)), strict=True)) for _ in kinds]
    states, words, decoded, planes, values = [2**31], [], [], {}, []
    for page, (kind, (_, back, age)) in enumerate(
        zip(kinds, tables["pages"].T.tolist(), strict=True)
    ):
        own, known = page_tables(tables, page), {}
        flats = {b: int.from_bytes(outline.read(2), "little") for b in blocks if maps[page][b] == 1}
        for y, x in np.ndindex(height, width):
            if sort := maps[page][y // 8, x // 8]:
                known[y, x] = flats[y // 8, x // 8] if sort == 1 else decoded[page - back][y, x]
        tile = Tile(own, top, left, height, width) if "predictor" in own else None
        if kind == 1:
            assert not words and set(states) == {2**31}
            states = list(struct.unpack("<16q", source.read(128)))
            words = [word for (word,) in struct.iter_unpack("<I", counted(source))]
        if kind in (1, 3):
            tile.references = planes.get(page - back)
            patches = counted(source) if max(tile.cells[:64]) > 256 else b""
            ranks = tile.predicted(states, words, known, patches)
        else:
            count = len(own["levels"])
            ranks = known if kind == 4 else plain_ranks(kind, source, count, height, width)
        if tile:
            roots = {at: tile.root(int(rank)) for at, rank in ranks.items()}
            planes[page] = planes_left(roots, planes.get(page - back), age)
        decoded.append(ranks)
        levels = np.cumsum(own["levels"].astype(int) + 1) - 1
        values.append(levels[[ranks[at] for at in np.ndindex(height, width)]])
    assert not source.read() and not outline.read() and not words and set(states) == {2**31}
    sorts = {sort for each in maps for sort in each.values()}
    return np.reshape(values, (pages, height, width)), set(kinds), sorts
