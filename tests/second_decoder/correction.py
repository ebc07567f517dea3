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
        error = colour_match = residual = 0
        if site.error is not None:
            error, colour_match = site.error, 1 if site.colour == part.colour else -1
            sums[colour_match] += error * (2 if n < 6 else 1)
        if site.residual is not None and site.colour <= part.colour:
            residual = site.residual - part.block.offsets[site.colour]
        if n < 6:
            errors = [length(e, per_half_step) for e in (error, abs(error))]
            near[4 * n : 4 * n + 4] = *errors, length(residual, per_level), 256 * colour_match
    return near, [length(sums[colour_match], per_half_step >> 1) for colour_match in (1, -1)]


def partial_inputs(picture, part, i, v):
    """Inputs 59 to 73."""
    node, block, bits = part.nodes[i], part.block, picture.depth + picture.fraction
    partial = part.filters.synthesise(clip(part.coefficients << 14 >> bits, 32767))
    residuals = part.predicted + partial - [each.guides[0] for each in part.nodes]
    light = part.predicted[i] + partial[i] - picture.level(picture.tables["black"])
    rises = [length(residuals[j] - residuals[i], v) for j in part.filters.parents[i]]
    inputs = [*rises, *[0] * (4 - len(rises)), 8 * node.subpixel, 8 * node.tangential]
    for corner, count in zip((block.top, block.left), picture.blocks, strict=True):
        inputs.append((512 * (corner // 8) + 256) // count - 256)
    inputs += [64 * place - 224 for place in block.place(node)]
    inputs += [(log((part.filters.degree[i] >> 3) + 1) - 1536) >> 1]
    inputs += [length(partial[i], v), length(residuals[i] - block.offsets[part.colour], v)]
    return [*inputs, length(light, v >> 1), (log(max(light, 0) + 1) - 2304) >> 1]


def corrected(picture, part, i, gates, gated, fit, log_x, widening):
    step, bits = part.steps[i], picture.depth + picture.fraction
    t = int(clip(log_x + widening, 224, 5343))
    u = 64 * max(scale_of(t), 12) + 1024
    v = exp(5888 - clip(u + log(step) + 256 * (6 - bits), 0, 3584))
    inputs, sums = window_inputs(part, i, exp(7680 - u), v)
    weights = part.block.weights[part.colour].tolist()
    for h, gate, b in zip(part.analysed[i].tolist(), gates, weights, strict=True):
        inputs += [length(x, v) for x in (h, h * gate >> 10, h * b >> 10)]
    inputs += [length(gated >> 10, v), length(fit - (gated >> 10), v), *sums]
    inputs += [
        (1280 - t) >> 1,
        t - log_x,
        128 * (part.filters.band[i] - 2),
        256 * (part.colour - 1),
    ]
    inputs += [(log(max(part.predicted[i] + 8192, 0) + 1) - 2816) >> 1]
    inputs += [4 * (picture.radius - 96), 256 * (picture.fraction == 0)]
    inputs += [*partial_inputs(picture, part, i, v), min(t + 768 - u, 0)]
    shift, change = picture.program(inputs)
    d = clip(rounded(shift * exp(u), 8), 2**24)
    return rounded((gated << bits) + (clip(d * step, 2**32) << 16), 24), scale_of(t + change)
