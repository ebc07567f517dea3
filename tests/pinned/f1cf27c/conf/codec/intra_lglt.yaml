# The paper's full scheme: intra prediction, then lifting on nine learned graphs.
defaults:
  - intra_dglt
  - _self_

name: intra_lglt
steps: 600
recipe:
  qps: [10, 28]
  module:
    graph:
      _target_: lfgnn.nn.graphs.LearnedGraphs
