output: null      # a file or folder; by default beside the input, as NAME.grid.json
white: null       # a white image, a folder of them or a calibration archive
bayer: null       # rggb, bggr, grbg, gbrg or none, for an image that does not say
bits: null        # the camera's depth; by default the file's
black: null       # the camera's offset, as a number
dark: null        # or as a dark frame, which is subtracted pixel by pixel
shape: null       # [height,width] of a page, for files with no header
dtype: null       # their numbers, as numpy names them; by default uint16
skip: 0           # their bytes before the first page
overlay: false    # also write a .png with the centres marked on the frame, beside the grid
threads: null     # by default, one for each core
overwrite: false  # replace existing outputs
json: false       # print one JSON object an input
