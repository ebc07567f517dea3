# The lifting engine trained end to end. Each view still decodes alone.
name: tuned
steps: 2400
recipe:
  _target_: lfgnn.training.end_to_end.EndToEnd
  qps: [1, 34]  # below 4 is lossless
  batch: 192  # blocks a step
  learning_rate: 0.004
  joint: 0.25  # the share of the steps in which graphs and taps learn too
  fixed: 0.1  # the share of the steps, at the end, in fixed point
  replays: 8  # steps of the network alone, on recent blocks, before each full step
  likelihood_steps: 150
  module:
    _target_: lfgnn.nn.codec.LiftingCodec
    predictor:
      _target_: lfgnn.nn.steering.SteeringKernel
      sigma: 1.6
      delta: 0.9
      powers: [0, 0.5, 0]
      reach: 3
      own_tensor: true
    graph:
      _target_: lfgnn.nn.graphs.LearnedGraphs
      precision: 4
    transform:
      _target_: lfgnn.nn.lifting.GraphLifting
      levels: 3
    rate:
      _target_: lfgnn.nn.context.ContextModel
      width: 32
      merged: [2, 3, 3]
      states: 8
      rate_weight: 0.1
      ridge: 16
      memory: 0.88
    base_step: null
