"""The lifting engine in integers, as docs/format-lifting.md specifies it. Start at `wavefront`."""
