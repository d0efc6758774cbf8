format_version: 1
recipe: auc
seed: 0
data: null
held_out: 0.2
ridge: 0.0001
tol: 1.0e-08
