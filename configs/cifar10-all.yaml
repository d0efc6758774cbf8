# CIFAR-10 with Adam and the four optimisers side by side (about 50 minutes on one core).
format_version: 2
extends: cifar10
measure_every: 500
optimizer:
  name: Adam,HGD,ConsensusOpt,ExtraGradient,SecondOrderPerseus
