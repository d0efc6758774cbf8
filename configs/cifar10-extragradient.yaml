# CIFAR-10 with ExtraGradient.
format_version: 2
extends: cifar10
optimizer: ExtraGradient
