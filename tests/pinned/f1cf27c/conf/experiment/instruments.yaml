# For frames of real instruments: lfgnn against x265 and JPEG XL, on the samples as captured.
domain: sensor
crop: 1280  # lossy points take the central square of this side
depth: 12   # and drop low bits until this many are left, which is the most that x265 codes
qps: [0, 4, 8, 12, 16, 20]
qps_at_8_bits: [5, 7, 10, 16, 22, 26]
lossless: true
jpeg_xl_effort: [7, 9, 3]
anchors:
  hevc_mosaic: &x265
    label: HEVC, mosaic
    program: x265
    preset: veryslow
    source: mosaic
    loop_filters: true
    qps: [0, 4, 8, 12, 16]
    qps_at_8_bits: [4, 10, 16, 22]
  hevc_balanced:
    <<: *x265
    label: HEVC, balanced mosaic
    balanced: true
