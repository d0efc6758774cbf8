# Self-play with no schedule: a tuned Adam cycles, and three built by auto settle.
format_version: 2
extends: self-play
auto: true
steps: 1000
decay: 0.0
optimizer:
  name: Adam,ConsensusOpt,ExtraGradient,SecondOrderPerseus
presets:
  # With auto's own values, these two end further from the solution.
  ExtraGradient: {lr: 1.0e-3, betas: [0.0, 0.99], floor: 0, every: 1}
  SecondOrderPerseus: {lr: 1.0e-3, betas: [0.0, 0.99], floor: 0, brake: 2.5}
