# @package _global_
defaults:
  - shared/load_capacity
  - override /potential: rbf

potential:
  centres: 500
  kappa: 0.5
optimizer:
  lr: 0.5
  momentum: 0.5
