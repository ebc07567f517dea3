"""Mosaics in general-purpose formats."""
