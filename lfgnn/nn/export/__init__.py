"""Where the torch modules meet the codec's kernels."""
