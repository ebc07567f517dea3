defaults:
  - experiment: quick  # which points to measure; change one as in experiment.qps=[16,22]
  - _self_

output: results   # the folder for the tables, the plots, the report and the cache of finished points
codecs: null      # compare only these, such as [intra_lglt,hevc_mosaic]; by default all
model: null       # a model that you trained, or a folder of them, to join the comparison
points: null      # a CSV file of curves from elsewhere, in the columns of results.csv
reference: null   # the curve that BD figures are set against; by default the codec that a model extends
enhance: false    # true, or a trained enhancer: add a curve of each codec's enhanced decodes
network:
  _target_: null  # for a model trained with estimate=true: its network's keys, as in training
parts: []         # for a model of codec=reference: the classes of your own that it may build
# Of the lossy points: sensor, or display as in the paper. By default the experiment chooses.
domain: ${oc.select:experiment.domain,display}
quantiser: null   # of dglt, intra_dglt and intra_lglt: scaled, the default, or uniform as in the paper
white: null       # a white image, a folder of them or a calibration archive
grid: null        # a grid file; by default the grid is calibrated
bayer: null       # rggb, bggr, grbg, gbrg or none, for an image that does not say
bits: null        # the camera's depth; by default the file's
black: null       # the camera's offset, as a number
dark: null        # or as a dark frame
shape: null       # [height,width] of a page, for files with no header
dtype: null       # their numbers, as numpy names them; by default uint16
skip: 0           # their bytes before the first page
vvenc: null       # your vvencFFapp, for VVC on the mosaic
vtm: null         # your built checkout of VTM, for VVC in RGB
hm: null          # your built checkout of HM with SCM, for HEVC-SCC
threads: null     # by default, one for each core
cluster: null     # the address of a Dask scheduler
overwrite: false  # replace a results.csv or report.html that eval did not write
json: false       # print one JSON object an input
