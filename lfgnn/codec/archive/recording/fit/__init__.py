"""The encoder's choices for a group. They use floats; nothing that a decoder needs is here."""
