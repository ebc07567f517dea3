"""A budget limits each chunk, so that one view needs only a small share of the stream."""

from collections.abc import Sequence
from dataclasses import dataclass

SHARE, SHARE_OF_LARGE = 0.1, 0.05
"""One view reads at most this share of the stream, with the header and the base layer."""
LARGE = 1 << 25
"""A frame is large from this many samples on."""
USUAL_SECTORS = 14
_BYTES_A_SECTOR = 9
"""The stream's header takes this for a sector's size, checksum and shape."""
_BITS_A_LENSLET = 1.7
"""One more sector adds about this to the stream."""
_UNEVENNESS = 1.12
"""It is the largest sector over the mean one."""
_MOST_SECTORS, _MOST_GROWTH = 80, 1.35
_SMALLEST_CHUNK = 400
_BASE_SHARE = 0.15
"""The base layer may take this share of what the header leaves for one view."""


@dataclass(frozen=True)
class Budget:
    """It holds what one view may read of a stream, as it stands. All sizes are in bytes."""

    samples: int
    lenslets: int
    header: int
    """This leaves out what it says of each sector."""
    base: int
    sectors: Sequence[int]

    @property
    def share(self) -> float:
        """One view may read this share of the stream."""
        return SHARE_OF_LARGE if self.samples >= LARGE else SHARE

    @property
    def for_base(self) -> float:
        """Return the most that the base layer should take."""
        total = sum(self.sectors)
        return _BASE_SHARE * max(self.share * total - self.header, self.share * total / 2)

    @property
    def for_sector(self) -> float:
        """Return the most that one of these sectors may take."""
        return self._room(len(self.sectors), sum(self.sectors))

    @property
    def for_new_sector(self) -> float | None:
        """Return the most of these sectors' bytes that one sector of a new cut may cover.

        None if the stream is so small beside its header that it would grow by over a third.
        """
        total, count = sum(self.sectors), len(self.sectors)
        extra = min(self.lenslets * _BITS_A_LENSLET / 8, total / (3 * count))
        fewest = round(1 / self.share)
        least = total + extra * (fewest - count)
        for more in range(_MOST_SECTORS - fewest):
            grown = least + extra * more
            room = self._room(fewest + more, grown)
            if grown <= _MOST_GROWTH * least and _UNEVENNESS * grown <= room * (fewest + more):
                return room * total / grown
        return None

    @property
    def for_any_sector(self) -> float:
        """Return the same for a stream that cannot keep to the share."""
        return max(_UNEVENNESS * sum(self.sectors) / USUAL_SECTORS, _SMALLEST_CHUNK)

    def _room(self, count: int, total: float) -> float:
        shared = self.header + self.base + _BYTES_A_SECTOR * count
        return self.share * (shared + total) - shared
