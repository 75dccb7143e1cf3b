# Does the filter's output overshoot to 1.5 V, given the tolerances of its parts?
inputs:
  R: {distribution: lognormal, mean: 20.0, cov: 0.08} # ohm
  L: {distribution: lognormal, mean: 1.0e-3, cov: 0.1} # henry
  C: {distribution: lognormal, mean: 1.0e-6, cov: 0.1} # farad

quantity:
  command: [ngspice, -b, filter.cir]
  templates: [filter.cir]
  delimiters: ["<<", ">>"]
  pattern: '^peak\s*=\s*(\S+)'
  timeout: 60
threshold: 1.5 # volt
