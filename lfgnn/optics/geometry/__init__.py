"""Grids, and the maps between a sensor's samples and its views."""
