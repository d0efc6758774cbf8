# A full-size DCGAN on CIFAR-10, for a GPU (not tuned).
format_version: 1
extends: cifar10
steps: 200000
batch_size: 64
latent: 128
width: 128
average: 0.9999
measure_every: 2000
checkpoint_every: 2000
metric_images: 10000
presets:
  ConsensusOpt: {lr: 1.0e-4, discriminator_lr: 1.0e-4}
  Alternating: {lr: 2.0e-4, discriminator_lr: 2.0e-4, betas: [0.5, 0.999]}
