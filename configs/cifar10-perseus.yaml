# CIFAR-10 with SecondOrderPerseus.
format_version: 1
extends: cifar10
optimizer: SecondOrderPerseus
