"""A file as spans of samples and the bytes that are kept: see docs/format-sources.md."""
