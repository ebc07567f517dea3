# tuned, with every view also predicted from a small base layer.
defaults:
  - tuned
  - _self_

name: layered
recipe:
  module:
    base_step: 1.0  # the base layer's step, as a share of the views' step
