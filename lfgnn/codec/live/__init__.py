"""`effort=live` predicts linearly and codes from tables, 32 samples at a time.

docs/live-codec.md explains the design, and docs/format-live.md specifies its streams.
"""
