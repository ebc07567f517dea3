output: null      # a .lfr, .RAW, .tif, .png or .npy file, or a folder; by default simulated.lfr
seed: 0           # picks the scene and the noise
height: 1536      # in sensor pixels
width: 2048
tiling: hex       # hex or square
pitch: 14.29      # from one lenslet to the next, in pixels
rotation: 0.002   # of the lenslet rows, in radians
bits: 10          # 8 to 16; a Lytro file holds 8, 10, 12 or 16
bayer: grbg       # rggb, bggr, grbg, gbrg or none
scene: landscape  # landscape or leaves
noise: 1          # scales the sensor's noise; 0 is none
depth: 3          # the largest disparity between the outermost views, in lenslets
threads: null     # by default, one for each core
overwrite: false  # replace existing outputs
json: false       # print one JSON object
