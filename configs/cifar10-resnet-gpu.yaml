# A full-size ResNet with spectral norm and the hinge loss, for a GPU (not tuned).
format_version: 1
extends: cifar10-dcgan-gpu
model: resnet
loss: hinge
activation: relu
batch_norm: true
spectral_norm: true
