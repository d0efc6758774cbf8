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
    - 0.5
    - 0.999
    alpha: 0.9
    gamma: 0.3
    order: 2
    lipschitz: 1000.0
    max_products: 4
    subproblem_tol: 0.25
    modulus: 1.0
    radius: 10.0
    field_lipschitz: 100.0
    tol: 0.001
  Alternating:
    lr: 0.0003
    base: Adam
  ExtraGradient:
    base: Adam
  OptimisticGradient:
    base: Adam
  SecondOrderPerseus:
    precondition: 0.9
    max_step_size: 0.001
decay: 0.0
average: 0.995
compile: false
log_every: 50
measure_every: 280
checkpoint_every: 280
batch_size: 2
latent: 1
width: 1
activation: leaky-relu
loss: nonsaturating
penalty: 10.0
data: null
model: dcgan
batch_norm: false
spectral_norm: false
metric_images: 2048
fid_images: 0
