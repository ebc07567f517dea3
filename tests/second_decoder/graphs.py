"""Graphs, as weights a[nodes, nodes] and self loops s[nodes]."""

import itertools

import numpy as np

from .arithmetic import exp, rounded

TOUCHING = [
    (i, j)
    for i, j in itertools.combinations(range(64), 2)
    if abs(i // 8 - j // 8) <= 1 and abs(i % 8 - j % 8) <= 1
]


def remove(a, s, m, stay, held=()):
    """Changes `a` and `s` in place."""
    v = 2**30 // max(s[m] + a[m, stay].sum(), 1)
    shares = np.zeros_like(s)
    shares[stay] = rounded(a[m, stay] * v, 16)
    rows = [*held, *(i for i in stay if a[m, i] > 0)]
    s[rows] += rounded(a[rows, m] * rounded(s[m] * v, 16), 14)
    a[rows] += rounded(a[rows, m, None] * shares, 14)
    np.fill_diagonal(a, 0)


def learned_graph(links, loops, sites):
    def weights(codes):
        return np.where(codes > 0, exp(32 * codes), 0)

    a, s, stay = np.zeros((64, 64), np.int64), weights(loops), list(range(64))
    i, j = np.transpose(TOUCHING)
    a[i, j] = a[j, i] = weights(links)
    for m in range(64):
        if m not in sites:
            stay.remove(m)
            remove(a, s, m, stay)
    return a[np.ix_(sites, sites)], s[sites]


def distance_graph(positions):
    e = ((np.array(positions)[:, None] - positions) ** 2).sum(2)
    picked = np.zeros(e.shape, bool)
    np.put_along_axis(picked, np.argsort(e, kind="stable")[:, 1:5], True, 1)
    t = 94464 * picked.sum() // max(e[picked].sum(), 1)
    return exp(np.maximum(3072 - (e * t >> 8), 0)) * (picked | picked.T), np.zeros(len(e), np.int64)
