"""The base layer, and how it guides the views."""
