"""Coefficients by amplitude and group partitioning."""

import itertools

A = [0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, *(64 << n for n in range(21))]


def first_weight(context, s):
    match context:
        case "root", e:
            return 4096 >> min(abs(s - e), 13)
        case "mask", _, n, parent if s + 1 < 2**n:
            return min(parent + 2, 6) ** (5 - (s + 1).bit_count())
        case "child", True, parent if s < parent:
            return (A[s + 1] - A[s]) * (2 if s else 1)
        case "child", False, parent if s < parent:
            return 2**s
    return 0


class Agp:
    def __init__(self, reader):
        self.reader, self.distributions = reader, {}

    def symbol(self, *context):
        if context not in self.distributions:
            sums = [0, *itertools.accumulate(first_weight(context, s) for s in range(32))]
            self.distributions[context] = [32736 * w // max(sums[-1], 1) for w in sums], 0
        t, uses = self.distributions[context]
        s = self.reader.symbol(t)
        rate = 4 + (min(uses, 255).bit_length() >> 1)
        t = [value + ((32736 * (j > s) - value) >> rate) for j, value in enumerate(t)]
        self.distributions[context] = t, uses + 1
        return s

    def group(self, parent, n, lowest):
        if parent == 0 or n == 1:
            return [parent] * n
        mask = self.symbol("mask", lowest, n, parent) + 1
        return [
            parent if mask >> i & 1 else 0 if parent == 1 else self.symbol("child", lowest, parent)
            for i in range(n)
        ]

    def sets(self, part):
        sizes = [len(part.nodes)]
        while sizes[-1] > 1:
            sizes.append((sizes[-1] + 3) // 4)
        _, left, _, top = part.block.references
        known = [b.top_entries[part.colour] for b in (left, top) if b.coded([part.colour])]
        entries = [self.symbol("root", sum(known) // max(len(known), 1))]
        part.block.top_entries[part.colour] = entries[0]
        for level in reversed(range(len(sizes) - 1)):
            entries = [
                entry
                for i, parent in enumerate(entries)
                for entry in self.group(parent, min(sizes[level] - 4 * i, 4), level == 0)
            ]
        return entries

    def read(self, parts):
        """Sets the coefficients of one colour of a wave."""
        for part in parts:
            if part.coded:
                for i, m in zip(part.filters.order, self.sets(part), strict=True):
                    if m:
                        x = self.reader.bits((A[m + 1] - A[m]).bit_length())
                        part.coefficients[i] = (A[m] + (x >> 1)) * (-1) ** (x % 2) * part.steps[i]
