# CIFAR-10 with Adam and the four optimisers side by side.
format_version: 3
extends: cifar10
optimizer: Adam,HGD,ConsensusOpt,ExtraGradient,SecondOrderPerseus
