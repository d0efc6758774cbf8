# Two policies learn matrix games: a tuned Adam cycles, and OptimisticSOAP converges (15 s).
format_version: 2
recipe: self-play
steps: 2000
decay: 0.5
average_warmup: true
measure_every: 20
optimizer:
  name: Adam,OptimisticSOAP
presets:
  default: {lr: 5.0e-4, gamma: 0.1, base: OptimisticSOAP}
  # The best of the 14 settings that the benchmark tries.
  Adam: {lr: 5.0e-4, betas: [0.0, 0.9]}
