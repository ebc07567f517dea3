"""Exported networks: programs of integer operations, and the kernel that runs them."""
