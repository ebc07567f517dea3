"""The Hydra configs: one file a command, and one a codec."""
