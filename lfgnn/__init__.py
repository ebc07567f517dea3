"""A PyTorch toolkit and exact codec for raw light fields."""
