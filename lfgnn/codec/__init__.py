"""Integers only: tables, the stream, entropy coders and the two engines."""
