"""The encoder estimates these things from a frame, in floats. No decoder runs any of it."""
