"""From a camera file or a stream to pictures that a person looks at."""
