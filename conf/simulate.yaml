output: null      # a .lfr, .RAW, .tif, .png or .npy file, or a folder; by default simulated.lfr, or simulated.tif for a microscope or a recording
seed: 0           # picks the scene and the noise
scene: landscape  # landscape or leaves before a camera; beads, cells or brightfield under a microscope
views: null       # or decoded views as the scene: a folder, or a .npy, .mat, ESLF or sheet file
order: null       # rows or columns: which way those views run, where their names do not say
views_shape: null # their [rows,columns], where that is open
height: null      # in sensor pixels; by default 1536, or what the views fill
width: null       # by default 2048, likewise
tiling: null      # hex or square; by default hex, or square for a microscope
pitch: null       # from one lenslet to the next, in pixels; by default 14.29, 17.3 for a microscope, or what holds all the views
rotation: 0.002   # of the lenslet rows, in radians
bits: null        # 8 to 16; by default 10, or 16 for a microscope. A Lytro file holds 8, 10, 12 or 16
bayer: null       # rggb, bggr, grbg, gbrg or none; by default grbg, or none for a microscope
black: null       # the camera's offset; by default a sixteenth of the range, or 100 for a microscope (4 below 12 bits)
noise: 1          # scales the sensor's noise; 0 is none
depth: null       # the largest disparity between the outermost views, in lenslets; by default 3, or 8 for a microscope
frames: 1         # more than 1 makes a recording, as .tif or .npy
flash: 1          # in a recording, how much of its own brightness a bead or cell gains when it flashes
drift: 0          # in a recording, how many lenslets the scene moves to the right on each page
threads: null     # by default, one for each core
overwrite: false  # replace existing outputs
json: false       # print one JSON object
