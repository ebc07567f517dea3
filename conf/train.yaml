defaults:
  - codec: intra_lglt  # dglt, intra_dglt, intra_lglt, tuned, layered or archive
  - _self_

output: null                  # the folder for model.pt and TensorBoard's events; by default runs/CODEC
steps: null                   # by default, the codec's own number
seed: 0
device: auto                  # auto, cpu, cuda or mps
threads: null                 # by default, one for each core
model: null                   # a trained model whose weights to start from
simulated: null               # simulated frames to add; by default 8 with no input, else none
microscopes: null             # how many of those show microscopes; by default a third
simulated_shape: [768, 1024]  # their height and width
checkpoint_every: 200         # steps; the same command resumes a stopped run
white: null                   # a white image, a folder of them or a calibration archive
grid: null                    # a grid file; by default the grid is calibrated
bayer: null                   # rggb, bggr, grbg, gbrg or none, for an image that does not say
overwrite: false              # replace an existing model, and start afresh
json: false                   # print one JSON object
