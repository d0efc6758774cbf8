# CIFAR-10 with ExtraGradient.
format_version: 1
extends: cifar10
optimizer: ExtraGradient
