"""The encoder makes these choices for a frame, in floats. No decoder runs any of it."""
