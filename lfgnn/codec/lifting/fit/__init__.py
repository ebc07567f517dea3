"""Fits the programs of `effort=max` to a frame. Nothing here decides how a stream decodes."""
