"""All that starts Hydra. A command with plain keys never imports it."""
