# The paper's protocol at a few QPs, with x265 at a quicker preset.
defaults:
  - paper
  - _self_

qps: [10, 16, 22, 28]
jpeg_xl_effort: 7
anchors:
  hevc_mosaic: {preset: medium, qps: [5, 14, 23, 32]}
  hevc_balanced: {preset: medium, qps: [3, 12, 21, 30]}
  vvc_mosaic: {preset: faster, qps: [8, 20, 32]}
  hevc_lenslet: {preset: medium, qps: [11, 20, 29]}
  scc_lenslet: {qps: []}
  vvc_lenslet: {qps: []}
  hevc_intra: {preset: medium, qps: [14, 23, 32]}
  hm_intra: {views: 9, qps: [14, 20, 26, 32]}
  hevc_intra_420: {preset: medium, qps: [5, 14, 23]}
  vvc_intra: {views: 3, qps: [18, 26]}
  hevc_gop8: {preset: medium, qps: [11, 20, 29]}
  hevc_gop16: {preset: medium, qps: [11, 20, 29]}
  hevc_gop16_420: {preset: medium, qps: [2, 11, 20]}
  vvc_gop16: {qps: []}
