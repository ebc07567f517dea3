# The paper's baseline: lifting on distance graphs, with no prediction. It has nothing to learn.
name: dglt
steps: 0
recipe:
  _target_: lfgnn.training.lifting.Likelihood
  module:
    _target_: lfgnn.nn.codec.LiftingCodec
    predictor: null
    graph:
      _target_: lfgnn.nn.graphs.DistanceGraph
    transform:
      _target_: lfgnn.nn.lifting.GraphLifting
      levels: 2
    rate:
      _target_: lfgnn.nn.rate.AmplitudeGroups
      rounding: 0.45
