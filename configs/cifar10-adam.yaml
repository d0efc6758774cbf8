# The baseline for cifar10: alternating Adam, for as long as ConsensusOpt takes.
format_version: 1
extends: cifar10
steps: 14000
measure_every: 700
checkpoint_every: 700
optimizer:
  name: Alternating
