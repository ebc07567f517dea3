"""A file as blocks of samples and the bytes that are kept: see docs/format-sources.md."""
