"""The steps around an engine: from a source to a stream, and back to files."""
