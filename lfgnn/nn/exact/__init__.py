"""The twins of the lifting kernels: torch modules whose fixed-point mode equals them."""
