# Every combination is compared with the rule auto.
tuning:
  gamma: [1, 2]
  c_w: [0.01, 0.1, 1]
  tau: [5, 10, 50]
  epsilon: [1.0e-12, 1.0e-4]
