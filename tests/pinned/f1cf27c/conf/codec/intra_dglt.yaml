# dglt after the paper's intra prediction. It has nothing to learn.
defaults:
  - dglt
  - _self_

name: intra_dglt
recipe:
  module:
    predictor:
      _target_: lfgnn.nn.steering.SteeringKernel
      sigma: 1.6
      delta: 0.9
      intensity_unit: 5  # in 8-bit samples; the paper does not state it
      starts: true
