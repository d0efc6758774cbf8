format_version: 2
recipe: cifar10
seed: 0
steps: 2
device: auto
optimizer:
  base: plain
  name: GDA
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
  OptimisticSOAP:
    lr: 0.008
    optimism: 0.3
    anneal_after: 5000
    rotate_positions: true
    settle: 0.02
  Adam:
    lr: 0.0015
    betas:
    - 0.0
    - 0.99
  Alternating:
    lr: 0.0015
    base: Adam
    betas:
    - 0.0
    - 0.99
  GDA:
    lr: 0.008
    base: OptimisticSOAP
    optimism: 0.3
    anneal_after: 0
    rotate_positions: true
  HGD:
    lr: 0.02
    base: OptimisticSOAP
    optimism: 0.0
    anneal_after: 0
    rotate_positions: true
    sample: fresh
    loss: linear
    r1: 0.0
  ConsensusOpt:
    lr: 0.008
    base: OptimisticSOAP
    optimism: 0.3
    anneal_after: 0
    rotate_positions: true
    gamma: 0.0003
    every: 32
  ExtraGradient:
    lr: 0.008
    base: OptimisticSOAP
    betas:
    - 0.5
    - 0.99
    optimism: 0.0
    anneal_after: 0
    rotate_positions: true
  SecondOrderPerseus:
    base: plain
  OptimisticGradient:
    base: Adam
auto: false
warmup: 50
decay: 0.0
settle: 0.0
average: 0.999
average_warmup: true
compile: false
log_every: 50
measure_every: 1250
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
image_size: 32
channels: 3
backbone: null
feature_size: 64
feature_images: 3000
metric_images: 2048
fid_images: 0
model: resnet
batch_norm: true
spectral_norm: true
precision: auto
