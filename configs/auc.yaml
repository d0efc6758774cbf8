# AUC maximisation on the LIBSVM file given by --data, beside logistic regression (seconds).
format_version: 3
recipe: auc
held_out: 0.2
ridge: 1.0e-4
tol: 1.0e-8
