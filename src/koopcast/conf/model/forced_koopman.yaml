_target_: koopcast.models.forced_koopman.model.forced_koopman
forcing: ${forcing}
context: 8w
daily_harmonics: 24
annual_harmonics: 3
neighbour_modes: 12  # the panel's shared modes that each series may read; 0 for no neighbours
near_neighbours: 8  # and the single series, in a panel larger than that
weights: null  # the network's, from `koopcast pretrain`; null for those that come with koopcast
# Its fine-tuning, where the history is long enough. epochs=0 leaves the network as it is.
hidden: 32
epochs: 3
batches_per_epoch: 20
batch_size: 64
learning_rate: 0.002
weight_decay: 0.1
patience: 3
