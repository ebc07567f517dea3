# The points of docs/results.md: the paper's protocol, cut to what two cores measure in minutes.
defaults:
  - paper
  - _self_

qps: [4, 10, 16, 22, 28, 36]
anchors:
  hevc_mosaic: {qps: [2, 8, 14, 20, 26, 32]}
  hevc_balanced: {qps: []}
  vvc_mosaic: {qps: []}
  hevc_lenslet: {qps: [11, 20, 29]}
  scc_lenslet: {qps: []}
  vvc_lenslet: {qps: []}
  hevc_intra: {qps: [14, 23, 32]}
  hm_intra: {views: 9, qps: [14, 20, 26, 32]}
  hevc_intra_420: {preset: slow, qps: [8, 17, 26]}
  vvc_intra: {views: 3, qps: [18, 26]}
  hevc_gop8: {preset: slow, qps: [8, 17, 26]}
  hevc_gop16: {preset: slow, qps: [8, 17, 26]}
  hevc_gop16_420: {preset: slow, qps: [2, 11, 20]}
  vvc_gop16: {qps: []}
