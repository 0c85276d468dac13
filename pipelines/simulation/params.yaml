simulation:
  seed: 0
  replicates: 100
  protocols: [paper, default]
  models: [plm, ate, did, did_low_noise]  # the last runs under the protocol paper only
  deltas: [0.3333333333333333, 0.6666666666666666, 1.0]
  size: 1.0  # multiplies the paper's rows a task
  spread: 0.0  # the paper's xi: how far an effect may lie from its cluster's centre
