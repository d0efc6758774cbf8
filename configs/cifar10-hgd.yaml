# CIFAR-10 with HGD.
format_version: 2
extends: cifar10
optimizer: HGD
