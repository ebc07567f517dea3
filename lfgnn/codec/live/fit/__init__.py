"""How the encoder chooses a group's header. This is float code, and no decoder runs it."""
