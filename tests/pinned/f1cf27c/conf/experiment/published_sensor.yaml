# The points of docs/results.md for the modelled Lytro frames in the sensor domain.
domain: sensor
qps: [2, 8, 14, 20, 26]
lossless: false
jpeg_xl_effort: 9
anchors:
  hevc_mosaic: &x265
    label: HEVC, mosaic
    program: x265
    preset: veryslow
    source: mosaic
    loop_filters: true
    qps: [2, 8, 14, 20]
  hevc_balanced:
    <<: *x265
    label: HEVC, balanced mosaic
    balanced: true
    qps: [0, 6, 13, 20]
