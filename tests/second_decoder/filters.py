"""Filters and lifting."""

from math import isqrt

import numpy as np

from .arithmetic import clip, rounded
from .graphs import remove


def split(a, left):
    """The nodes that are predicted, in rising order."""
    best, giver, predicted = dict.fromkeys(left, 0), {}, []
    while best:
        taken = max(best, key=best.get)
        if best.pop(taken) > 0 and giver[taken] not in predicted:
            predicted.append(taken)
        for j in best:
            if a[taken][j] > best[j]:
                best[j], giver[j] = a[taken][j], taken
    return sorted(predicted)


def update_taps(taps, u, gain):
    """The row U[u] from a band's P."""
    children = np.flatnonzero(taps[:, u])
    n, rows = len(children), taps[children]
    m = np.c_[(rows @ rows.T >> 8) + 65536 * np.eye(n, dtype=np.int64), 16 * rows[:, u]].tolist()
    v, x = [0] * n, [0] * n
    for i in range(n):
        v[i] = 2**32 // max(m[i][i], 32768)
        for j in range(i + 1, n):
            f = m[i][j] * v[i] >> 16
            for t in range(j, n + 1):
                m[j][t] -= f * m[i][t] >> 16
    for i in reversed(range(n)):
        x[i] = (m[i][n] - sum(m[i][j] * x[j] >> 16 for j in range(i + 1, n))) * v[i] >> 16
    row = np.zeros(len(taps), np.int64)
    row[children] = [clip(rounded(value * gain, 12), 8191) for value in x]
    return row


class Filters:
    def __init__(self, tables, a, s):
        n, levels = len(s), tables["levels"]
        self.band, self.degree, strength = [0] * n, [0] * n, [0] * n
        self.parents = [[] for _ in range(n)]
        self.steps = []  # (P, U) of the bands L down to 1
        left = list(range(n))
        for band in range(levels, 0, -1):
            predict_gain, update_gain = tables["tap_gains"][levels - band].tolist()
            predicted, before = split(a.tolist(), left), a.copy()
            for i in predicted:
                self.band[i], self.degree[i] = band, int(s[i] + a[i, left].sum()) >> 4
            for count, i in enumerate(predicted):
                left.remove(i)
                remove(a, s, i, left, held=predicted[:count])
            taps, updates = np.zeros((2, n, n), np.int64)
            for i in predicted:
                largest = np.array(left)[np.argsort(-a[i, left], kind="stable")[:4]]
                d = s[i] + a[i, largest].sum()
                taps[i, largest] = (16 * predict_gain * a[i, largest] + d // 2) // max(d, 1)
                self.parents[i] = [j for j in largest if taps[i, j] > 0]
                strength[i] = min(before[i, taps[i] > 0].sum() // 4, 2**17 - 1)
            for u in left:
                updates[u] = update_taps(taps, u, update_gain)
            self.steps.append((taps, updates))
        for i in left:
            self.degree[i] = int(s[i] + a[i, left].sum()) >> 4
        self.order = sorted(range(n), key=lambda i: (self.band[i], strength[i], i))
        responses = clip(self.synthesise(1024 * np.eye(n, dtype=np.int64)), 32767)
        gains = [max(isqrt(energy), 256) for energy in (responses**2).sum(0).tolist()]
        self.spread = [(2**22 + g // 2) // g for g in gains]

    def synthesise(self, c):
        """`c` is [nodes] or [nodes, signals], as for `analyse`."""
        for taps, updates in reversed(self.steps):
            c = c - rounded(updates @ c, 12)
            c = c + rounded(taps @ c, 12)
        return c

    def analyse(self, c):
        for taps, updates in self.steps:
            c = c - rounded(taps @ c, 12)
            c = c + rounded(updates @ c, 12)
        return c
