output: null      # a file or folder; by default beside the input, as NAME.views/ and the like
layout: png       # png (a file a view), pleno, eslf, hci, mat, npy, sheet, gif or html
view: null        # [down,right] from the central view: render that view alone
focus: null       # refocus: 0 is the camera's own focus, and more is nearer; try -1 to 1
preview: false    # the picture that the base layer of a layered stream gives by itself
demosaic: malvar  # malvar, or view to interpolate inside each view alone
depth: null       # 8 or 16 bits; by default the layout's, and mono frames keep their own
gamma: true       # false keeps the light linear
exposure: 0       # brighten by this many stops
scale: null       # the level that becomes white; by default the sensor's full range, or just above the highlights if the depth is unknown
hot_pixels: fill  # fill them from their neighbours, or keep them
fourier: null     # whether each lenslet is a view; by default true where they are few and large
enhance: false    # true, or a trained model: take part of the error out of a lossy stream
network:
  _target_: null  # for a model with a network of your own: its keys, as in training
white: null       # a white image, a folder of them or a calibration archive
grid: null        # a grid file; by default the stream's grid, or calibrated
bayer: null       # rggb, bggr, grbg, gbrg or none, for an image that does not say
bits: null        # the camera's depth; by default the file's
black: null       # the camera's offset, as a number
dark: null        # or as a dark frame, which is subtracted pixel by pixel
shape: null       # [height,width] of a page, for files with no header
dtype: null       # their numbers, as numpy names them; by default uint16
skip: 0           # their bytes before the first page
page: 0           # which frame of a stack; for html, as in view
threads: null     # by default, one for each core
overwrite: false  # replace existing outputs
json: false       # print one JSON object an input
