"""Several engines decode with these tiles, levels, distributions, coders and programs."""
