"""The encoder makes these choices for a group, in floats. No decoder needs any of it."""
