format_version: 3
recipe: cifar10
seed: 0
steps: 4000
seconds: null
device: auto
optimizer:
  name: Adam,HGD,ConsensusOpt,ExtraGradient,SecondOrderPerseus
presets:
  Adam:
    auto: false
    lr: 0.0015
    betas:
    - 0.0
    - 0.99
  HGD:
    auto: false
    r1: 0.0
    base: OptimisticSOAP
    anneal_after: null
    rotate_positions: true
    lr: 0.02
    optimism: 0.0
    sample: fresh
    loss: linear
  ConsensusOpt:
    auto: false
    base: OptimisticSOAP
    lr: 0.008
    optimism: 0.3
    anneal_after: null
    rotate_positions: true
    gamma: 0.0003
    every: 32
  ExtraGradient:
    lr: 0.006
    reach: 4.0
    brake: 1.5
    every: 4
    floor: 0.5
    rebalance: 0.5
    optimism: 0.0
    betas:
    - 0.7
    - 0.99
    anneal_after: null
    rotate_positions: auto
    auto: false
    settle_after: null
    base: OptimisticSOAP
  SecondOrderPerseus:
    max_products: 1
    lr: 0.006
    reach: 4.0
    brake: 1.5
    floor: 0.5
    settle_after: 1000
    rebalance: 0.5
    noise_below: 0.45
    noisy_every: 4
    optimism: 0.0
    betas:
    - 0.7
    - 0.99
    anneal_after: null
    rotate_positions: auto
    auto: false
    base: OptimisticSOAP
auto: true
warmup: 0
decay: 0.0
settle: 0.0
average: 0.999
average_warmup: true
compile: false
log_every: 50
measure_every: 1000
checkpoint_every: 500
spectrum: 0
batch_size: 32
latent: 64
width: 32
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
backbone: timm/resnet18.a1_in1k
feature_size: 64
feature_images: 3000
metric_images: 2048
fid_images: 0
model: dcgan
batch_norm: true
spectral_norm: false
precision: auto
