# CIFAR-10 with HGD.
format_version: 1
extends: cifar10
optimizer: HGD
