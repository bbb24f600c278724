# Tavasoli et al.: Q=168, 50 eigenfunctions, theta=1e-9, 10 clusters, one week of snapshots.
defaults:
  - kernel_koopman
  - _self_

window: 1w
delays: 168h
unalias: false
clusters: 10
largest_residual: null
forced: false
