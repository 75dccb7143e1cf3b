# @package _global_
# What the paper's load capacity runs have in common, whichever the potential.
defaults:
  - override /problem: load_capacity
  - override /method: paper
  - override /p_ref: gumbel # GEV(0, 7, 0)
  - override /sampler: pcn

budget: 7751 # the starting point and 25 rounds of 310 moves
p_ref:
  loc: 0
  scale: 7
potential:
  support: [-100, 100]
sampler:
  samples: 50
  thinning: 6
  burn_in: 10
  step: [0.5, 0.35] # the load, then all the components
method:
  ksd_level: null # a fixed number of rounds
  ksd_flip: 0.5
  decay: 0.005
