# The baseline for cifar10: Adam with a schedule, for as long as OptimisticSOAP takes.
format_version: 3
extends: cifar10
steps: 15400
warmup: 50
decay: 0.375
r1: 0.1
measure_every: 3080
optimizer: Adam
