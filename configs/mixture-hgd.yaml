# The ring with HGD, which finds a stationary point but not the modes (under a minute on a CPU).
format_version: 1
extends: mixture
steps: 2000
optimizer:
  name: HGD
