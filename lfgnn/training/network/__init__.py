"""Trains a graph network of the user's own on top of a codec, and exports it as a program."""
