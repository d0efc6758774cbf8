# CIFAR-10 with SecondOrderPerseus.
format_version: 2
extends: cifar10
optimizer: SecondOrderPerseus
