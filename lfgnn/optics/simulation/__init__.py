"""Simulated cameras and scenes, whose truth is known."""
