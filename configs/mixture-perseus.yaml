# The ring with SecondOrderPerseus, which needs smooth networks (about 3 minutes on a CPU).
format_version: 1
extends: mixture
steps: 2000
decay: 0.7
latent: 16
loss: minimax
batch_size: 128
activation: tanh
measure_every: 250
optimizer:
  name: SecondOrderPerseus
presets:
  SecondOrderPerseus: {lr: 1.5, max_products: 6}
