defaults:
  - codec: intra_lglt  # dglt, intra_dglt, intra_lglt, tuned, layered, archive or reference
  - _self_

task: codec                   # or enhance: train a network that improves the decodes of lossy streams
enhance_recipe:
  codecs: {intra_lglt: 1, dglt: 0, tuned: 1, layered: 0, archive: 0, hevc_mosaic: 0}  # their shares
  qps: [10, 40]               # the range of the decodes' qualities
  decodes: 128                # crops that are coded and kept in memory
  crop: 512                   # their side, in samples
  tile: 96                    # the side of the part of a crop that one graph covers
  tiles: 4                    # graphs a step
  learning_rate: 0.003

# A graph network that enhances, or corrects tuned, layered or archive; add its keys as +network.KEY=
network:
  _target_: null              # its class, such as torch_geometric.nn.models.GraphSAGE or mine.Net
network_recipe:
  examples: 2000000           # values kept in memory, at about 150 bytes each
  batch: 512                  # values a step
  learning_rate: 0.01
  fixed: 0.1                  # the share of the steps, at the end, in the codec's arithmetic
estimate: false               # train a network that cannot be exported; eval then estimates its rates

output: null                  # the folder for model.pt and TensorBoard's events; by default runs/CODEC
steps: null                   # by default the codec's own number, or 3000 for a network
seed: 0
device: auto                  # auto, cpu, cuda or mps
threads: null                 # by default, one for each core
model: null                   # a trained model whose weights to start from, or to add the network to
simulated: null               # simulated frames to add; by default 8 with no input, else none
microscopes: null             # how many of those show microscopes; by default a third
simulated_shape: [768, 1024]  # their height and width
checkpoint_every: 200         # steps; the same command resumes a stopped run
white: null                   # a white image, a folder of them or a calibration archive
grid: null                    # a grid file; by default the grid is calibrated
bayer: null                   # rggb, bggr, grbg, gbrg or none, for an image that does not say
bits: null                    # the camera's depth; by default the file's
black: null                   # the camera's offset, as a number
dark: null                    # or as a dark frame
shape: null                   # [height,width] of a page, for files with no header
dtype: null                   # their numbers, as numpy names them; by default uint16
skip: 0                       # their bytes before the first page
overwrite: false              # replace an existing model, and start afresh
json: false                   # print one JSON object
