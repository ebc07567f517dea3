"""Some blocks need no coding: the flat ones, and those that repeat the page's parent."""

import numpy as np

from lfgnn.codec.core.lanes import read_only
from lfgnn.support.jit import bare_kernel

BLOCK = 8
CODED, FLAT, REPEATED = range(3)


def block_shape(shape: tuple[int, ...]) -> tuple[int, int]:
    """Return rows and columns of blocks. The last ones may be cut."""
    return -(-shape[0] // BLOCK), -(-shape[1] // BLOCK)


def sort_blocks(page: np.ndarray, parent: np.ndarray | None) -> np.ndarray:
    """Return the kind of each block of a C-contiguous page: uint8."""
    kinds = np.empty(block_shape(page.shape), np.uint8)
    page = read_only(page)
    _sort_blocks(page, page if parent is None else read_only(parent), parent is not None, kinds)
    return kinds


def spread(blocks: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Return each block's entry at each of its samples, C-contiguous."""
    rows = blocks.repeat(BLOCK, axis=1)[:, : shape[1]]
    return np.ascontiguousarray(rows.repeat(BLOCK, axis=0)[: shape[0]])


@bare_kernel
def _sort_blocks(page: np.ndarray, parent: np.ndarray, has_parent: bool, kinds: np.ndarray) -> None:
    height, width = page.shape
    for row in range(kinds.shape[0]):
        for column in range(kinds.shape[1]):
            top, left = row * BLOCK, column * BLOCK
            first, flat, repeated = page[top, left], True, has_parent
            for y in range(top, min(top + BLOCK, height)):
                for x in range(left, min(left + BLOCK, width)):
                    flat &= page[np.uint64(y), np.uint64(x)] == first
                    repeated &= (
                        page[np.uint64(y), np.uint64(x)] == parent[np.uint64(y), np.uint64(x)]
                    )
                if not (flat or repeated):
                    break
            kinds[row, column] = FLAT if flat else REPEATED if repeated else CODED
