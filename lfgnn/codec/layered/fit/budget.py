"""How large a chunk may be, so that one view needs only a small share of the stream."""

from dataclasses import dataclass

SHARE, SHARE_OF_LARGE = 0.1, 0.05
"""Of the stream that one view reads at most, with the header and the base layer."""
LARGE = 1 << 25
"""Samples from which on a frame is large."""
BYTES_A_SECTOR = 8
"""In the stream's header: its size, its checksum and its place."""
_LEAST_SHARE = 0.022
"""Of a sector. Below this, more sectors add to the header what they take from each one."""
_SHARE_IF_HOPELESS, _SMALLEST_CHUNK = 0.04, 300
_BASE_SHARE = 0.2


@dataclass(frozen=True)
class Budget:
    """What one view may read of a stream whose header takes `header` bytes besides its sectors."""

    samples: int
    header: int

    @property
    def share(self) -> float:
        """Of the stream that one view may read."""
        return SHARE_OF_LARGE if self.samples >= LARGE else SHARE

    def for_base(self, sectors: int) -> float:
        """The most bytes for the base layer, if the sectors take so many together."""
        return _BASE_SHARE * max(self.share * sectors - self.header, _SHARE_IF_HOPELESS * sectors)

    def for_sector(self, base: int, sectors: int, count: int) -> float:
        """The most bytes for each of `count` sectors that take `sectors` bytes together.

        A stream may be so small that no sectors would do. It then gets few, as they cost rate.
        """
        shared = self.header + base + BYTES_A_SECTOR * count
        most = self.share * (shared + sectors) - shared
        if most >= _LEAST_SHARE * self.share / SHARE * sectors:
            return most
        return max(_SHARE_IF_HOPELESS * sectors, _SMALLEST_CHUNK)
