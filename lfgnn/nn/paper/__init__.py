"""Chao, Hong, Cheung and Ortega's scheme in floats. A number in brackets is one of their equations.

Read `structure`, `prediction`, `gmrf`, `filters` and `quantiser`, in that order. Their functions
take a batch of B small graphs, padded to N nodes each, of which `mask [B, N]` marks the real ones.
`any_graph` applies the same steps to one sparse graph of any size.
"""

from lfgnn.nn.paper.any_graph import GMRF, Lifting

__all__ = ["GMRF", "Lifting"]
