format_version: 1
recipe: cifar10
seed: 0
steps: 2
device: auto
optimizer:
  name: ConsensusOpt
presets:
  default:
    lr: 0.0005
    base: RMSprop
    betas:
    - 0.0
    - 0.99
    alpha: 0.9
    gamma: 0.001
    order: 2
    lipschitz: 1000.0
    max_products: 4
    subproblem_tol: 0.25
    modulus: 1.0
    radius: 10.0
    field_lipschitz: 100.0
    tol: 0.001
  ConsensusOpt:
    lr: 0.002
    base: SOAP
    every: 32
  GDA:
    lr: 0.002
    base: SOAP
  Alternating:
    lr: 0.0015
    base: Adam
  ExtraGradient:
    lr: 0.002
    base: SOAP
  OptimisticGradient:
    base: Adam
  SecondOrderPerseus:
    precondition: 0.9
    max_step_size: 0.001
warmup: 50
decay: 0.0
average: 0.998
compile: false
log_every: 50
measure_every: 2800
checkpoint_every: 500
spectrum: 0
batch_size: 2
latent: 1
width: 1
activation: leaky-relu
loss: nonsaturating
penalty: 10.0
r1: 0.2
r2: 0.0
penalty_every: 8
field_batches: 32
data: null
model: dcgan
batch_norm: true
spectral_norm: false
precision: auto
backbone: null
feature_size: 64
feature_images: 3000
metric_images: 2048
fid_images: 0
