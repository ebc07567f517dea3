"""What several encoders fit with. It may use floats, as a stream stores what it finds."""
