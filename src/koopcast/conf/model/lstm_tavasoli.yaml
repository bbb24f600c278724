# The rival in Tavasoli et al.: two layers of 100 units for each PHATE cluster.
defaults:
  - lstm_dylewsky
  - _self_

context: 1d
hidden: 100
layers: 2
dropout: 0.2
clusters: 10
batch_size: 128
epochs: 6
batches_per_epoch: 25
