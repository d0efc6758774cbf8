# The baseline for cifar10: alternating Adam, for as long as OptimisticSOAP takes.
format_version: 2
extends: cifar10
steps: 15400
r1: 0.1
measure_every: 3080
optimizer:
  name: Alternating
