# @package _global_
defaults:
  - paper_load_capacity

budget: 8371 # 27 rounds
problem:
  components: 100
optimizer:
  lr: 22
method:
  decay: 0.003
  min_learning_rate: 5
