# The ring with HGD, which finds a stationary point but not the modes (under a minute on a CPU).
format_version: 1
extends: mixture
steps: 2000
decay: 0.7
latent: 16
loss: minimax
optimizer:
  name: HGD
