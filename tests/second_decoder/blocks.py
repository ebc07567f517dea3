"""What a picture remembers of its sites and blocks."""

from dataclasses import dataclass, field


@dataclass
class Site:
    row: int
    column: int
    colour: int
    subpixel: int = 0
    tangential: int = 0
    guides: list = field(default_factory=lambda: [0] * 5)
    sample: int | None = None
    level: int | None = None
    residual: int | None = None
    energy: int | None = None
    error: int | None = None
    kind: int | None = None


class Block:
    """One that lies outside the picture has no references, and stays empty."""

    def __init__(self, row, column, hexagonal, references=()):
        self.top, self.left, self.hex = 8 * row, 8 * column, hexagonal
        self.references = references
        self.nodes = [[], [], []]
        self.tensor = 0, 0, 0
        self.top_entries, self.flat, self.starts = {}, {}, {}
        self.offsets, self.sums, self.weights = {}, {}, {}

    def sites(self):
        return [site for nodes in self.nodes for site in nodes]

    def coded(self, colours=range(3)):
        return [
            site for colour in colours if colour not in self.flat for site in self.nodes[colour]
        ]

    def place(self, site):
        return site.row - self.top, site.column - self.left

    def position(self, site):
        r, k = self.place(site)
        return 8 * k + 4 * self.hex * (r % 2), (8 - self.hex) * r
