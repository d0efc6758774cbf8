# A narrow, smooth DCGAN with SecondOrderPerseus, which learns little so far (17 minutes on a core).
format_version: 1
extends: cifar10
steps: 3000
decay: 0.8
settle: 0.0
width: 16
activation: silu
batch_norm: false
r1: 0.02
measure_every: 600
optimizer:
  name: SecondOrderPerseus
presets:
  SecondOrderPerseus: {lr: 1.5, precondition: 0.99, max_step_size: 2.0e-3, max_products: 2}
