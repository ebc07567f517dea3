"""Data sets, loops, TensorBoard and the export to integer tables."""
