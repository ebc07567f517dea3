"""A program's correction of a node's mean and scale."""

from .arithmetic import clip, exp, log, rounded


def scale_of(t):
    return clip((t - 224) >> 6, 0, 79)


def length(x, v):
    return clip(int(x) * v >> 16, 2048)


def window_inputs(part, i, per_half_step, per_level):
    """Inputs 0 to 23, and then 50 and 51."""
    near, sums = [0] * 24, {1: 0, -1: 0}
    for n, site in part.windows[i]:
        error = kinship = misfit = 0
        if site.error is not None:
            error, kinship = site.error, 1 if site.turn == part.turn else -1
            sums[kinship] += error * (2 if n < 6 else 1)
        if site.misfit is not None and site.turn <= part.turn:
            misfit = site.misfit - part.block.offsets[site.turn]
        if n < 6:
            errors = [length(e, per_half_step) for e in (error, abs(error))]
            near[4 * n : 4 * n + 4] = *errors, length(misfit, per_level), 256 * kinship
    return near, [length(sums[kinship], per_half_step >> 1) for kinship in (1, -1)]


def sketch_inputs(picture, part, i, v):
    """Inputs 59 to 73."""
    node, block, bits = part.nodes[i], part.block, picture.depth + picture.fraction
    sketch = part.filters.synthesise(clip(part.coefficients << 14 >> bits, 32767))
    misfits = part.predicted + sketch - [each.guides[0] for each in part.nodes]
    light = part.predicted[i] + sketch[i] - picture.level(picture.tables["black"])
    rises = [length(misfits[j] - misfits[i], v) for j in part.filters.parents[i]]
    inputs = [*rises, *[0] * (4 - len(rises)), 8 * node.tilt, 8 * node.sway]
    for corner, count in zip((block.top, block.left), picture.blocks, strict=True):
        inputs.append((512 * (corner // 8) + 256) // count - 256)
    inputs += [64 * place - 224 for place in block.place(node)]
    inputs += [(log((part.filters.degree[i] >> 3) + 1) - 1536) >> 1]
    inputs += [length(sketch[i], v), length(misfits[i] - block.offsets[part.turn], v)]
    return [*inputs, length(light, v >> 1), (log(max(light, 0) + 1) - 2304) >> 1]


def corrected(picture, part, i, gates, gated, fit, log_x, widening):
    step, bits = part.steps[i], picture.depth + picture.fraction
    t = int(clip(log_x + widening, 224, 5343))
    u = 64 * max(scale_of(t), 12) + 1024
    v = exp(5888 - clip(u + log(step) + 256 * (6 - bits), 0, 3584))
    inputs, sums = window_inputs(part, i, exp(7680 - u), v)
    weights = part.block.weights[part.turn].tolist()
    for h, gate, b in zip(part.analysed[i].tolist(), gates, weights, strict=True):
        inputs += [length(x, v) for x in (h, h * gate >> 10, h * b >> 10)]
    inputs += [length(gated >> 10, v), length(fit - (gated >> 10), v), *sums]
    inputs += [(1280 - t) >> 1, t - log_x, 128 * (part.filters.band[i] - 2), 256 * (part.turn - 1)]
    inputs += [(log(max(part.predicted[i] + 8192, 0) + 1) - 2816) >> 1]
    inputs += [4 * (picture.radius - 96), 256 * (picture.fraction == 0)]
    inputs += [*sketch_inputs(picture, part, i, v), min(t + 768 - u, 0)]
    shift, change = picture.program(inputs)
    d = clip(rounded(shift * exp(u), 8), 2**24)
    return rounded((gated << bits) + (clip(d * step, 2**32) << 16), 24), scale_of(t + change)
