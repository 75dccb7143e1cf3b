# @package _global_
defaults:
  - shared/contamination
  - override /potential: rbf

potential:
  centres: 500
  kappa: 1
optimizer:
  lr: 1.2
