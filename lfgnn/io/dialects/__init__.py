"""What microscopes' software writes about the pages of a file: their axes, scale and times."""
