format_version: 1
recipe: cifar10
seed: 0
steps: 13500
device: auto
optimizer:
  name: GDA,HGD,ConsensusOpt,ExtraGradient,SecondOrderPerseus,OptimisticGradient,SymplecticGradient,CompetitiveGradient,SignedHGD,DualExtrapolation,MirrorProx,Perseus,RestartedPerseus,HigherOrderMirrorProx,RestartedMirrorProx,CubicNewton,HybridNewton,GradientNormNewton,Alternating,OptimisticSOAP,Adam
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
  ConsensusOpt:
    lr: 0.002
    base: SOAP
    gamma: 0.0003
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
decay: 0.02
settle: 0.02
average: 0.999
average_warmup: true
compile: false
log_every: 50
measure_every: 2700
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
model: dcgan
batch_norm: true
spectral_norm: false
precision: auto
backbone: timm/resnet18.a1_in1k
feature_size: 64
feature_images: 3000
metric_images: 2048
fid_images: 0
