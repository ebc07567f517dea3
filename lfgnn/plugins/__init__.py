"""Zarr's and napari's ways into lfgnn. Each finds its module by an entry point."""
