"""The refiner's pass over a decoded view."""

from .arithmetic import clip, exp, log, rounded
from .guides import FAR, NEAR
from .program import Program


def squash(x):
    size = log(abs(x) + 8) - 768
    return -size if x < 0 else size


def refine(picture, sites):
    tables, at = picture.tables, {(site.row, site.column): site for site in sites}
    program, factor = Program(tables["refiner"]), exp(5120 - clip(picture.sigma, -512, 3584))

    def steps(x):
        return int(x) * factor >> 16

    def window(r, k):
        return [(r + i, k + ((j + r % 2) >> 1)) for i, j in NEAR + FAR]

    def kin(place, other):
        return other in at and at[other].colour == at[place].colour

    values = {place: steps(site.level - site.guides[0]) for place, site in at.items()}
    errors = {place: 16 * (site.error or 0) for place, site in at.items()}
    highpasss = {}
    for place, value in values.items():
        falls = [value - values[other] for other in window(*place) if kin(place, other)]
        highpasss[place] = sum(falls) * (4096 // (len(falls) + 1)) >> 12
    for place, site in at.items():
        if site.error is None:  # It is flat.
            continue
        around, v, e = window(*place), values[place], errors[place]
        rises = [squash(values[other] - v) if kin(place, other) else 0 for other in around]
        inputs = rises + [0 if kin(place, o) else squash(highpasss.get(o, 0)) for o in around[:6]]
        inputs += [squash(errors.get(other, 0)) for other in around[:6]]
        inputs += [squash(steps(guide)) for guide in site.guides[1:]]
        inputs += [{0: 256, 7: -256}.get(x % 8, 0) for x in place]
        inputs += [
            (x * (2**18 // n) >> 12) - 256 for x, n in zip(place, picture.blocks, strict=True)
        ]
        inputs += [squash(v) >> 1, squash(steps(site.level - picture.level(tables["black"]))) >> 1]
        inputs += [squash(highpasss[place]), squash(e), abs(squash(e))]
        inputs += [squash(sum(abs(errors.get(other, 0)) for other in around) >> 2)]
        inputs += [sum(map(abs, rises)) >> 4, 128 * (site.kind % (tables["levels"] + 1) - 2)]
        inputs += [256 * (site.colour - 1), 4 * (picture.radius - 96)]
        change = rounded(program(inputs)[0] * picture.step, 16)
        site.sample = clip(site.sample + change, 0, tables["peak"])
