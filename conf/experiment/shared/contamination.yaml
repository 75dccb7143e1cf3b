# @package _global_
# What the paper's contamination runs have in common, whichever the potential.
defaults:
  - override /problem: contamination
  - override /method: paper
  - override /p_ref: normal
  - override /sampler: random_walk

budget: 675001 # the starting point and at most 500 rounds of 1,350 moves
p_ref:
  loc: 20
  scale: 7
potential:
  support: [-80, 120]
sampler:
  samples: 125
  thinning: 10
  burn_in: 100
  step: [1, 1, 0.1, 1, 1, 1, 0.1, 1, 0.1] # a tenth on the measured cells
optimizer:
  momentum: 0.5
method:
  ksd_level: 0.05 # α = 0.95
  ksd_flip: 0.4
