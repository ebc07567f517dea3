"""The encoder chooses a group's header here, in floats. No decoder runs any of it."""
