"""Finds the lenslet grid of a frame."""
