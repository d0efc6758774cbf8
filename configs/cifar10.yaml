# A small DCGAN on CIFAR-10 with OptimisticSOAP (about 20 minutes on one core).
format_version: 2
recipe: cifar10
steps: 4000
warmup: 50
decay: 0.375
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
measure_every: 1250
checkpoint_every: 500
optimizer:
  name: OptimisticSOAP
presets:
  default:
    lr: 5.0e-4
    gamma: 0.001
    base: RMSprop
    alpha: 0.9
    betas: [0.0, 0.99]
    max_products: 4
    subproblem_tol: 0.25
    # Guesses, for the methods that cannot run without constants.
    order: 2
    lipschitz: 1000.0
    field_lipschitz: 100.0
    modulus: 1.0
    radius: 10.0
    tol: 1.0e-3
  OptimisticSOAP:
    lr: 8.0e-3
    optimism: 0.3
    anneal_after: 5000
    rotate_positions: true
    # Its rate holds until nearly the end, and the generator is then pulled onto its average.
    steps: 13500
    decay: 0.02
    settle: 0.02
  Adam: &adam {lr: 1.5e-3, betas: [0.0, 0.99]}
  Alternating: {<<: *adam, base: Adam}
  GDA: &soap {base: OptimisticSOAP, lr: 8.0e-3, optimism: 0.3, anneal_after: 0, rotate_positions: true}
  HGD: {<<: *soap, lr: 2.0e-2, optimism: 0.0, sample: fresh, loss: linear, r1: 0.0}
  ConsensusOpt: {<<: *soap, gamma: 3.0e-4, every: 32}
  ExtraGradient: {<<: *soap, optimism: 0.0, betas: [0.5, 0.99]}
  SecondOrderPerseus: {<<: *soap, betas: [0.4, 0.99], max_products: 1}
  OptimisticGradient: {base: Adam}
