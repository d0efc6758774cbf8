# Two policies learn matrix games: a tuned Adam cycles, and ConsensusOpt converges (under a minute).
format_version: 3
recipe: self-play
steps: 3000
average_warmup: true
measure_every: 50
optimizer: Adam,ConsensusOpt
presets:
  Adam: {lr: 5.0e-4, betas: [0.0, 0.9]}  # the best of the 14 settings that the benchmark tries
  OptimisticSOAP: {decay: 0.5}  # it has no brake
