# The ring with HGD, which finds a stationary point but not the modes (about 2 minutes on a CPU).
format_version: 1
extends: mixture
optimizer:
  name: HGD
