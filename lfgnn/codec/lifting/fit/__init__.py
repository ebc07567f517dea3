"""These modules fit the programs of `effort=max` to a frame. No decoder runs them."""
