# The paper's scheme in floats, for trying ideas: eval measures its real bytes, which are no .lfg.
name: reference
steps: 600

block: 8           # the side of a block, m
modes: 9           # the directions of (18), and one for DC
threshold: 1.5     # T in (19)
taps: 4            # k, the links that a predicted node keeps
levels: 2          # of lifting
sigma: 1.6         # σ in (14)
delta: 0.9         # δ in (12)
p1: 0.001          # p₁ in (17)
p2: 0.001          # p₂ in (16), and p in (19)
quantiser: scaled  # scaled by each coefficient's synthesis norm, or uniform as in the paper

# Name a class of your own, and add its arguments as in +codec.graph.width=16.
predictor:
  _target_: lfgnn.nn.reference.SteeringPredictor
graph:
  _target_: lfgnn.nn.reference.LearnedGraphs
transform:
  _target_: lfgnn.nn.reference.LiftingTransform
rate:
  _target_: lfgnn.nn.reference.AmplitudeGroups

recipe:
  _target_: lfgnn.training.reference.ReferenceRecipe
  module:
    _target_: lfgnn.nn.reference.ReferenceCodec
    _recursive_: false
    block: ${codec.block}
    modes: ${codec.modes}
    threshold: ${codec.threshold}
    taps: ${codec.taps}
    levels: ${codec.levels}
    sigma: ${codec.sigma}
    delta: ${codec.delta}
    p1: ${codec.p1}
    p2: ${codec.p2}
    quantiser: ${codec.quantiser}
    predictor: ${codec.predictor}
    graph: ${codec.graph}
    transform: ${codec.transform}
    rate: ${codec.rate}
