# Self-play with no schedule: a tuned Adam cycles, and three built by auto settle.
format_version: 2
extends: self-play
auto: true
steps: 1000
decay: 0.0
optimizer:
  name: Adam,ConsensusOpt,ExtraGradient,SecondOrderPerseus
presets:
  # With auto's own rate and momentum, the brake stops these two further from the solution.
  ExtraGradient: &slower {lr: 1.0e-3, betas: [0.0, 0.99]}
  SecondOrderPerseus: {<<: *slower, brake: 2.5}
