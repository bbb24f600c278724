# For `koopcast pretrain`. These settings continue the training of the shipped network, and take about ten minutes.
sources: null  # null for the load in `data`; or a list, each with keys of `data`, and optionally `until` and `share`
weather: null  # more weather for simulated load to follow, like {path: stations.csv, covariates: [temperature]}
weights: null  # the network to start from; null for the network that comes with koopcast
afresh: null  # to start from a new network instead, its sizes, like {width: 160, layers: 2, heads: 6}
simulated: 0.3  # the share of windows that are invented, or altered from the sources
epochs: 8
batches_per_epoch: 250
batch_size: 128
learning_rate: 0.002
weight_decay: 0.1
