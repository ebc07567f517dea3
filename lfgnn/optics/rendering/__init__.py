"""From a raw mosaic to pictures."""
