"""From predicted distributions to a tile's bytes."""
