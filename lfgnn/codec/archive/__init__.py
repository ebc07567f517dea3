"""The archive engine fits a causal graph network to each frame, and codes with it by rANS."""
