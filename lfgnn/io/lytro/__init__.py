"""Lytro's containers, packed frames, metadata and calibration archives."""
