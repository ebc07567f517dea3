output: null      # a file or folder; by default beside the input, as NAME.html or NAME.pages/
exposure: 0       # brighten by this many stops
scale: null       # the level that becomes white; by default it follows from the frame
fourier: null     # true renders each lenslet as a view; by default, where they are few and large
enhance: false    # true, or a trained model: take part of the error out of a lossy stream
network:
  _target_: null  # for a model with a network of your own: its keys, as in training
white: null       # a white image, a folder of them or a calibration archive
grid: null        # a grid file; by default the stream's grid, or calibrated
bayer: null       # rggb, bggr, grbg, gbrg or none, for an image that does not say
bits: null        # the camera's depth, where the file does not say
black: null       # the camera's offset, as a number
dark: null        # or as a dark frame
shape: null       # [height,width] of a page, for files with no header
dtype: null       # their numbers, as numpy names them; by default uint16
skip: 0           # their bytes before the first page
page: 0           # of a recording: one later page, or A:B; by default all that fit
threads: null     # by default, one for each core
overwrite: false  # replace an output that is not one of lfgnn's pages
json: false       # print one JSON object an input
