# @package _global_
defaults:
  - paper_load_capacity_rbf

budget: 8371 # 27 rounds
problem:
  components: 100
