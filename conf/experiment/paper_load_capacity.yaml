# @package _global_
# The paper's third table: 10 components and the grid potential.
defaults:
  - shared/load_capacity
  - override /potential: grid

potential:
  spacing: 0.1
optimizer:
  lr: 19
  momentum: 0.95
