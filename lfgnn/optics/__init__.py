"""The lenslet grid, and all that depends on where a sample lies behind it."""
