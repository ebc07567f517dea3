"""The preface: flat colours and starts."""

from .arithmetic import exp


def read_preface(picture, reader, blocks, starts):
    """Sets `flat` and `starts` of the blocks, which come in raster order."""
    tables, any_flat, last = picture.tables, reader.bits(1), 0
    distributions = [[0, 2046 * n, 30690, *[32736] * 30] for n in (14, 7, 2)]
    uses = [0, 0, 0]
    for block in blocks:
        _, left, _, top = block.references
        for colour in range(3):
            if not block.nodes[colour]:
                continue
            if any_flat:
                n = (colour in left.flat) + (colour in top.flat)
                s = reader.symbol(t := distributions[n])
                shift = 4 + (min(uses[n], 255).bit_length() >> 1)
                t[1:] = [t[j] + ((32736 * (j > s) - t[j]) >> shift) for j in range(1, 33)]
                uses[n] += 1
                if s >= 2:
                    last = min(reader.bits(picture.depth), tables["peak"])
                if s >= 1:
                    block.flat[colour] = last
            alone = not any(reference.nodes[colour] for reference in block.references)
            if starts and alone and colour not in block.flat:
                level = picture.level(tables["black"]) + exp(14 * reader.bits(8)) - 1
                block.starts[colour] = min(level, 8191)
