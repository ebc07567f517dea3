"""Removes part of a lossy decode's error, with a graph network that sees the neighbouring views.

`streams` and `decoded` import no torch until a mosaic is enhanced.
"""
