_target_: koopcast.models.forced_koopman.model.forced_koopman
forcing: ${forcing}
context: 8w
daily_harmonics: 24
annual_harmonics: 3
neighbour_modes: 12  # how many of the panel's shared modes each series may use; 0 for no neighbours
near_neighbours: 8  # how many single series each series may use as well, in a panel of more than neighbour_modes series
weights: null  # a network from `koopcast pretrain`; null for the weights that come with koopcast
# The network's fine-tuning, which needs a long history. null means 3 epochs, 1 for one series, or none with weather.
epochs: ${trainer.max_epochs}
batches_per_epoch: 20
batch_size: 64
learning_rate: 0.002
weight_decay: 0.1
patience: 3
hidden: 32  # has no effect; it is here so that commands which set it go on working
