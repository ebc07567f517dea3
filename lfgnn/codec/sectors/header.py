"""The header holds what all the chunks of a mosaic share, and is stored in the tables."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lfgnn.codec.core.dense_layers import Networks, read_networks, write_networks
from lfgnn.codec.core.levels import level_gaps, read_levels
from lfgnn.codec.core.program.corrector import Corrector
from lfgnn.codec.core.program.steps import Program, read_program, write_program
from lfgnn.codec.core.table_checks import checked, require
from lfgnn.codec.engine import Sensor, Tables
from lfgnn.codec.sectors import correction
from lfgnn.codec.sectors.prediction import INPUTS
from lfgnn.codec.sectors.sectors import Footprints, Sector

MOST_SECTORS = 1024


@dataclass(frozen=True, eq=False)
class Header:
    """It holds all that a decoder needs besides the chunks: the base layer, then each sector."""

    footprints: Footprints
    sectors: tuple[Sector, ...]
    networks: Networks
    """It holds one network, whose outputs 1 and 2 give the scale and the shape."""
    black: int
    """It is the sample value that a lossy plane's zero stands for."""
    lowest: int
    highest: int
    """Lossy samples are clipped to these."""
    levels: np.ndarray | None
    """It holds the value of each rank, if the sectors are lossless: uint16."""
    program: Program | None = None
    """It is an exported network, which corrects the sectors' means and scales."""

    @property
    def ranks(self) -> int:
        """Return how many ranks lossless sectors have, or 0."""
        return 0 if self.levels is None else len(self.levels)

    @cached_property
    def corrector(self) -> Corrector:
        """This runs the program. Each thread needs its own `for_a_thread`."""
        return Corrector.of(self.program, correction.INPUTS)

    def sector_map(self) -> np.ndarray:
        """Return the number of the sector that holds each site of the footprint."""
        numbers = np.zeros(self.footprints.sites, np.int16)
        for number, (top, left, height, width, _, _) in enumerate(self.sectors):
            numbers[top : top + height, left : left + width] = number
        return numbers


def write_header(header: Header) -> Tables:
    """Return the tables of `header`. They are few, since every view must read them."""
    numbers = header.black, header.lowest, header.highest
    tables = {
        "range": np.array(numbers, np.uint16),
        "sectors": np.array(header.sectors, np.uint16).T[2:],
        "networks": write_networks(header.networks),
    }
    if header.levels is not None:
        tables["levels"] = level_gaps(header.levels)
    return tables | (write_program(header.program) if header.program else {})


def read_header(sensor: Sensor, tables: Tables) -> Header:
    """Return the header in `tables`, or a StreamError."""
    footprints, peak = Footprints.of(sensor), (1 << min(sensor.bits, 16)) - 1
    black, lowest, highest = checked(tables, "range", (3,), 0, 65535).tolist()
    require(lowest <= black <= highest <= peak, "range")
    networks = read_networks(tables, "networks", INPUTS)
    require(len(networks) == 1, "networks")
    levels = read_levels(tables, sensor.bits) if "levels" in tables else None
    sectors, program = _read_sectors(tables, footprints), read_program(tables, correction.INPUTS)
    return Header(footprints, sectors, networks, black, lowest, highest, levels, program)


def _read_sectors(tables: Tables, footprints: Footprints) -> tuple[Sector, ...]:
    """Read the sectors. Each starts at the first free site, and they fill the footprint."""
    table = checked(tables, "sectors", (4, None), 1, max(footprints.sites)).T
    require(0 < len(table) <= MOST_SECTORS and (table[:, 2:] <= table[:, :2]).all(), "sectors")
    sectors, filled = [], np.zeros(footprints.sites[1], np.int64)
    for height, width, *cuts in table.tolist():
        left, top = int(filled.argmin()), int(filled.min())
        require(np.count_nonzero(filled[left : left + width] == top) == width, "sectors")
        filled[left : left + width] += height
        sectors.append(Sector(top, left, height, width, *cuts))
    require((filled == footprints.sites[0]).all(), "sectors")
    return tuple(sectors)
