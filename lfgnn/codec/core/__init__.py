"""What several engines decode with: tiles, levels, distributions, coders and programs."""
