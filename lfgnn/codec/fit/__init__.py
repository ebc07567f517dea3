"""Several encoders fit with these. They may use floats, as a stream stores what they find."""
