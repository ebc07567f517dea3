"""The integer network that predicts each sample, and the sweep that runs it."""
