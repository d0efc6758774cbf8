# A GAN on your own folder of pictures, given by --data, with the settings of cifar10.
format_version: 3
extends: cifar10
recipe: images
image_size: 32  # or 64, or 128
channels: 3  # or 1 for grey
measure_every: 1350
