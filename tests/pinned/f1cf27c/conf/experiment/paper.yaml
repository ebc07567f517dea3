# The paper's whole protocol, with the QPs of its table. Loop filters are off, as there.
qps: [4, 10, 16, 22, 28, 32, 36]
lossless: true
jpeg_xl_effort: 9
anchors:
  # The first series.
  hevc_mosaic:
    label: HEVC, mosaic
    program: x265
    preset: veryslow
    source: mosaic
    qps: [2, 5, 8, 11, 14, 17, 20, 23, 26, 29, 32, 35]
  hevc_balanced:  # Not in the paper. It runs on Bayer frames in the sensor domain.
    label: HEVC, balanced mosaic
    program: x265
    preset: veryslow
    source: mosaic
    balanced: true
    qps: [0, 3, 6, 9, 12, 15, 18, 21, 24, 27, 30, 33]
  vvc_mosaic:  # Not in the paper.
    label: VVC, mosaic
    program: vvenc
    source: mosaic
    qps: [2, 5, 8, 11, 14, 17, 20, 23, 26, 29, 32, 35]
  hevc_lenslet:
    label: HEVC, lenslet image
    program: x265
    preset: veryslow
    source: lenslet
    qps: [11, 14, 17, 20, 23, 26, 29, 32, 35]
  scc_lenslet:
    label: HEVC-SCC, lenslet image
    program: hm
    configs: [encoder_intra_main_scc.cfg]
    source: lenslet
    qps: [11, 14, 17, 20, 23, 26, 29, 32, 35]
  vvc_lenslet:
    label: VVC, lenslet image
    program: vtm
    configs: [encoder_intra_vtm.cfg, per-class/formatRGB.cfg]
    source: lenslet
    qps: [11, 14, 17, 20, 23, 26, 29, 32, 35]

  # The second series.
  hevc_intra:
    label: HEVC all-intra, RGB
    program: x265
    preset: veryslow
    source: views
    qps: [14, 17, 20, 23, 26, 29, 32, 35]
  hm_intra:  # The paper's own HEVC encoder, which has tools for RGB that x265 lacks.
    label: HEVC all-intra, RGB (HM)
    program: hm
    configs: [encoder_intra_main_rext.cfg]
    source: views
    qps: [14, 17, 20, 23, 26, 29, 32, 35]
  hevc_intra_420:
    label: HEVC all-intra, YUV 4:2:0
    program: x265
    preset: veryslow
    source: views
    colour: yuv420
    qps: [5, 8, 11, 14, 17, 20, 23, 26, 29]
  vvc_intra:
    label: VVC all-intra, RGB
    program: vtm
    configs: [encoder_intra_vtm.cfg, per-class/formatRGB.cfg]
    source: views
    qps: [14, 17, 20, 23, 26, 29, 32, 35]
  hevc_gop8:
    label: HEVC GoP 8, RGB
    program: x265
    preset: veryslow
    source: views
    gop: 8
    qps: [5, 8, 11, 14, 17, 20, 23, 26, 29]
  hevc_gop16:
    label: HEVC GoP 16, RGB
    program: x265
    preset: veryslow
    source: views
    gop: 16
    qps: [5, 8, 11, 14, 17, 20, 23, 26, 29]
  hevc_gop16_420:
    label: HEVC GoP 16, YUV 4:2:0
    program: x265
    preset: veryslow
    source: views
    colour: yuv420
    gop: 16
    qps: [2, 5, 8, 11, 14, 17, 20, 23, 26]
  vvc_gop16:
    label: VVC GoP 16, RGB
    program: vtm
    configs: [encoder_randomaccess_vtm_gop16.cfg, per-class/formatRGB.cfg]
    source: views
    gop: 16
    qps: [5, 8, 11, 14, 17, 20, 23, 26, 29]
  jpeg:  # Its rates are the band of archival rates.
    label: JPEG
    program: jpeg
    source: views
    colour: yuv420
    qps: [90, 95]
