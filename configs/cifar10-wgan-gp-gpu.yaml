# A full-size ResNet with WGAN-GP and ExtraAdam, for a GPU (not tuned).
format_version: 3
extends: cifar10-dcgan-gpu
model: resnet
loss: wgan-gp
r1: 0.0
activation: relu
optimizer: ExtraGradient
presets:
  ExtraGradient: {auto: false, lr: 5.0e-5, discriminator_lr: 5.0e-4, base: Adam, betas: [0.5, 0.9]}
