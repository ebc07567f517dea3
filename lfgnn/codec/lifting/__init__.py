"""The lifting engine in integers. `waves` is its main loop; docs/format-lifting.md specifies it."""
