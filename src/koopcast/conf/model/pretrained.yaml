_target_: koopcast.models.pretrained.model.Pretrained
weights: null  # a network from `koopcast pretrain`; null for the weights that come with koopcast
context: 8w
# Fine-tuning, which needs a long history. It is off unless it is given epochs; try 3.
epochs: ${trainer.max_epochs}
batches_per_epoch: 20
batch_size: 64
learning_rate: 0.002
weight_decay: 0.1
patience: 3
hidden: 32  # has no effect; it is here so that commands which set it go on working
