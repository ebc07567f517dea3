"""Windows and guides."""

import numpy as np

from .arithmetic import clip
from .prediction import predict

NEAR = [(0, -2), (0, 2), (-1, -1), (-1, 1), (1, -1), (1, 1)]
FAR = [(0, -4), (0, 4), (-1, -3), (-1, 3), (1, -3), (1, 3)]
FAR += [(-2, -2), (-2, 0), (-2, 2), (2, -2), (2, 0), (2, 2)]


def windows(part):
    """For each node, the (place in the window, site) of the sites that count."""
    blocks = part.block, *part.block.references
    sites = {(site.row, site.column): site for block in blocks for site in block.sites()}

    def window(r, k):
        places = [(r + i, k + ((j + r % 2) >> 1)) for i, j in NEAR + FAR]
        return [(number, sites[at]) for number, at in enumerate(places) if at in sites]

    return [window(node.row, node.column) for node in part.nodes]


def mean_residual(sites):
    return sum(site.residual for site in sites) // max(len(sites), 1)


def add_guides(picture, part, node, window):
    """Completes the node's guides, and returns its supports."""
    tables, supports, m = picture.tables, [1, 1], [0, 0]
    if part.colour:
        for i, colour in enumerate((0, part.colour - 1)):
            weights = tables["cross"][i, part.shape.mode].tolist()
            heard = [(weights[n], site.residual) for n, site in window if site.colour == colour]
            supports[i] = 1 + sum(w for w, _ in heard)
            m[i] = (part.block.offsets[colour] + sum(w * x for w, x in heard)) // supports[i]
    light = node.guides[0] + part.block.offsets[part.colour] - picture.level(tables["black"])
    light = clip(light, 0, 16383)
    node.guides = [*node.guides, m[0], clip(m[1] - m[0], 16383), light * node.subpixel >> 8]
    if picture.radius >= 112:
        node.guides[1], node.guides[4] = (
            light * node.tangential >> 8,
            light * (node.subpixel**2 - 341) >> 14,
        )
    return supports


def analysed_guides(part):
    """h[nodes, 8]."""
    predicted = [predict(part.weights, [s.guides[j] for s in part.sources]) for j in range(8)]
    differences = np.array([node.guides for node in part.nodes]) - np.transpose(predicted)
    return clip(part.filters.analyse(differences), 32767)
