# CIFAR-10 with Adam and the four optimisers side by side, built by auto.
format_version: 2
extends: cifar10
auto: true
measure_every: 500
optimizer:
  name: Adam,HGD,ConsensusOpt,ExtraGradient,SecondOrderPerseus
presets:
  # Here it does better with optimism than with auto's momentum.
  ConsensusOpt: {lr: 8.0e-3, betas: [0.0, 0.99], optimism: 0.3, damping: 0.5}
  SecondOrderPerseus: {lr: 8.0e-3, betas: [0.5, 0.99], reach: 1.0}
