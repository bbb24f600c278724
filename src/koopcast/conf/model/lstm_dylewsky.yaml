# The rival in Dylewsky et al.: one layer of 200 units and a scalar output, fed its own forecasts.
_target_: koopcast.models.networks.recursive_lstm_model.RecursiveLSTM
context: 2d
hidden: 200
layers: 1
dropout: 0.0
clusters: null  # or a count, or auto: one vector network for each cluster
epochs: 10
batches_per_epoch: 30
batch_size: 16
learning_rate: 0.01
patience: 4
