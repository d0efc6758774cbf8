format_version: 1
recipe: mixture
seed: 0
steps: 4000
device: auto
optimizer:
  name: GDA,HGD,ConsensusOpt,ExtraGradient,SecondOrderPerseus,OptimisticGradient,SymplecticGradient,CompetitiveGradient,SignedHGD,DualExtrapolation,MirrorProx,Perseus,RestartedPerseus,HigherOrderMirrorProx,RestartedMirrorProx,CubicNewton,HybridNewton,GradientNormNewton,Alternating,OptimisticSOAP,Adam
presets:
  default:
    lr: 0.0015
    base: RMSprop
    betas:
    - 0.5
    - 0.999
    alpha: 0.9
    gamma: 1.0
    order: 2
    lipschitz: 1000.0
    max_products: 2
    subproblem_tol: 0.25
    modulus: 1.0
    radius: 10.0
    field_lipschitz: 100.0
    tol: 0.001
  ConsensusOpt:
    lr: 0.004
    base: OptimisticSOAP
    betas:
    - 0.0
    - 0.99
    optimism: 0.0
    anneal_after: 2000
    gamma: 0.3
    every: 4
  GDA:
    lr: 0.0005
    base: SOAP
    betas:
    - 0.0
    - 0.9999
  Alternating:
    lr: 0.0005
    base: Adam
    betas:
    - 0.0
    - 0.99
  ExtraGradient:
    lr: 0.001
    base: Adam
  HGD:
    lr: 0.001
  SecondOrderPerseus:
    precondition: 0.9
    max_step_size: 0.01
warmup: 0
decay: 0.5
settle: 0.0
average: 0.999
average_warmup: true
compile: false
log_every: 50
measure_every: 500
checkpoint_every: 500
spectrum: 0
batch_size: 256
latent: 2
width: 64
activation: relu
loss: nonsaturating
penalty: 10.0
r1: 0.0
r2: 0.0
penalty_every: 1
field_batches: 32
shape: ring
extent: 1.0
deviation: 0.02
depth: 4
