"""Trains an enhancer on real decodes."""
