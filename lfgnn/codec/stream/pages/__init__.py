"""From a stream's groups to pages: all in order, or any part on demand."""
