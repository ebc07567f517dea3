"""The `.lfg` stream, as docs/format.md specifies it."""
