# HGD on CIFAR-10, which makes the field small and learns no images (2 minutes on one core).
format_version: 1
extends: cifar10
steps: 600
decay: 0.8
settle: 0.0
width: 16
r1: 0.0
measure_every: 200
optimizer:
  name: HGD
