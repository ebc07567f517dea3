"""The predictive engine: a causal graph network, fitted to each frame, drives an ANS coder."""
