defaults:
  - dmd
  - _self_
  - override /forcing@_global_.forcing: gp

forcing: ${forcing}
kick: 1d  # the time between kicks, which are the steps at which the forcing is applied
forcing_modes: 8
state_modes: 8  # how many of the state's coordinates the forcing model sees
memory: 1  # how many recent kicks the forcing model sees
spacing: 5h  # the time between the forcing model's training examples
epochs: 2
batches_per_epoch: 5
learning_rate: 0.25
