_target_: koopcast.models.pretrained.model.Pretrained
weights: null  # a network from `koopcast pretrain`; null for the weights that come with koopcast
context: 8w
# Fine-tuning, where the history is long enough. epochs=0 leaves the network as it is.
hidden: 32
epochs: 3
batches_per_epoch: 20
batch_size: 64
learning_rate: 0.002
weight_decay: 0.1
patience: 3
