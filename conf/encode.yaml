output: null       # a file or a folder; by default shot.LFR becomes shot.LFR.lfg beside it
codec: null        # by default archive, or the codec that model= was trained as

# Lossless, unless one of these five is given.
qp: null           # HEVC's quantiser parameter: the step doubles every 6, and is 1 in 255 at 4
max_error: null    # no sample is off by more than this (archive only)
noise: null        # no sample is off by more than this many deviations of its noise (archive only)
psnr: null         # a target in dB, met within 0.1
bps: null          # a target in bits a sample, met within 2 %

effort: default    # live, fast, default or max: time against size
quantiser: null    # of dglt, intra_dglt and intra_lglt: scaled, the default, or uniform as in the paper
domain: sensor     # or display: devignette, balance and gamma-map to 8 bits first, which is lossy
white: null        # a white image, or a folder or calibration archive to find one in
grid: null         # a grid file; by default the grid is calibrated
bayer: null        # rggb, bggr, grbg, gbrg or none, for an image that does not say
bits: null         # the camera's depth; by default the file's, or what its samples need
black: null        # the camera's offset, as a number
dark: null         # or as a dark frame; neither changes a sample
shape: null        # [height,width] of a page, for files with no header
dtype: null        # their numbers, as numpy names them; by default uint16
skip: 0            # their bytes before the first page
exact: false       # the file must come back byte for byte, even if it has to be stored as it is
model: null        # a model.pt from lfgnn train; by default the one that ships
verify: null       # decode and compare before writing; by default for every lossless file
others: skip       # or copy: in a folder, carry along all that is no light field
overwrite: false   # replace outputs that exist
threads: null      # by default, one for each core
cluster: null      # the address of a Dask scheduler, whose workers see the same files
json: false        # print one JSON object for each input
