output: null       # a file or a folder; a name that ends in .npy, .tif or .png gets the mosaic
view: null         # [down,right] from the central view: only that view's raw samples
region: null       # [top,left,height,width] in sensor pixels: only that part of the mosaic
page: null         # only that page of a recording, counted from 0; or A:B, from A up to B, without B
salvage: false     # recover every undamaged view or tile, and list the rest
enhance: false     # true, or a trained model: take part of the error out of a lossy stream
network:
  _target_: null   # for a model with a network of your own: its keys, as in training
others: skip       # or copy: in a folder, carry along all that is no stream
overwrite: false   # replace outputs that exist
shape: null        # [height,width] of a page, for files with no header
dtype: null        # their numbers, as numpy names them; by default uint16
skip: 0            # their bytes before the first page
threads: null      # by default, one for each core
cluster: null      # the address of a Dask scheduler, whose workers see the same files
json: false        # print one JSON object for each input
