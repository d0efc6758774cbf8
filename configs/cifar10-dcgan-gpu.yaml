# cifar10's recipe with a full-size DCGAN, for a GPU (not tuned at this size).
format_version: 3
extends: cifar10
steps: 200000
batch_size: 64
latent: 128
width: 128
average: 0.9999
measure_every: 2000
checkpoint_every: 2000
feature_images: 10000
metric_images: 10000
presets:
  OptimisticSOAP: {anneal_after: 50000}
  ConsensusOpt: {lr: 1.0e-3}
  Adam: {lr: 5.0e-4}
