# @package _global_
# The paper's first table: the grid potential, stopped by the Stein test.
defaults:
  - shared/contamination
  - override /potential: grid

potential:
  spacing: 0.1
optimizer:
  lr: 15
