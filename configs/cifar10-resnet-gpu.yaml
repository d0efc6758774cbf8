# cifar10's recipe with a full-size ResNet, for a GPU (not tuned at this size).
format_version: 3
extends: cifar10-dcgan-gpu
model: resnet
