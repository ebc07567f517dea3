# The weights from which the archive codec starts its fit to each frame.
name: archive
steps: 3000
recipe:
  _target_: lfgnn.training.archive.ArchiveRecipe
  examples: 2000000  # samples kept in memory, at about 600 bytes each
  batch: 256  # samples a step, for each size of network and each Bayer phase
  learning_rate: 0.005
  from_shipped: true  # false begins with random weights
