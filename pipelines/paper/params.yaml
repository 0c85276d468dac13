# Chen and Mukherjee's RECS analysis. These values are laid over the main params.yaml.
study:
  treatment: log(1 + DOLLAREL / KWH)
  standardise: true
nuisance:
  learner: lightgbm
  folds: single
fuse:
  rule: paper
  gamma: 2
  c_w: 0.1
  epsilon: 1.0e-12
  tau: 5
