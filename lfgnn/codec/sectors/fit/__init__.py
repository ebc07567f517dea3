"""What the encoder chooses for a frame, in floats. No decoder runs any of it."""
