# @package _global_
# The paper's second table, with its best p_ref. The run does not depend on the threshold.
defaults:
  - override /problem: four_branch
  - override /method: paper
  - override /potential: grid
  - override /p_ref: gumbel # GEV(2, 3, 0)
  - override /sampler: random_walk

budget: 81001 # the starting point and at most 200 rounds of 405 moves
p_ref:
  loc: 2
  scale: 3
potential:
  support: [-10, 100]
  spacing: 0.1
sampler:
  samples: 100
  thinning: 4
  burn_in: 5
  step: 2.5
optimizer:
  lr: 6.5
  momentum: 0.5
method:
  ksd_level: 0.01 # α = 0.99
  ksd_flip: 0.5
