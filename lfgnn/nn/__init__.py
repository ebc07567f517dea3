"""Differentiable torch modules over torch-geometric graphs."""
