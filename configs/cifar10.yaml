# A small DCGAN on CIFAR-10 with OptimisticSOAP (10 to 20 minutes on one core).
format_version: 3
recipe: cifar10
steps: 4000
batch_size: 32
latent: 64
width: 32
activation: leaky-relu
batch_norm: true
r1: 0.2
penalty_every: 8
precision: auto
backbone: timm/resnet18.a1_in1k
average: 0.999
average_warmup: true
measure_every: 1000
checkpoint_every: 500
optimizer: OptimisticSOAP
presets:
  OptimisticSOAP:
    lr: 8.0e-3
    optimism: 0.3
    anneal_after: 5000
    rotate_positions: true
    # Its rate holds until nearly the end, and the generator is then pulled onto its average.
    steps: 13500
    warmup: 50
    decay: 0.02
    settle: 0.02
  Adam: {lr: 1.5e-3, betas: [0.0, 0.99]}
  GDA: &soap {base: OptimisticSOAP, lr: 8.0e-3, optimism: 0.3, anneal_after: null, rotate_positions: true}
  ExtraGradient: {settle_after: null}  # a falling rate holds its moving average back
  # Tuned by hand, since these two do poorly here under auto.
  ConsensusOpt: {<<: *soap, auto: false, gamma: 3.0e-4, every: 32}
  HGD: {<<: *soap, auto: false, lr: 2.0e-2, optimism: 0.0, sample: fresh, loss: linear, r1: 0.0}
