"""Encodes, decodes and verifies many files: on local cores, or on a Dask cluster."""
