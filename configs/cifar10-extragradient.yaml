# cifar10 with ExtraGradient and SOAP (8 minutes on one core with bf16).
format_version: 1
extends: cifar10
steps: 3500
decay: 0.8
settle: 0.0
measure_every: 700
optimizer:
  name: ExtraGradient
