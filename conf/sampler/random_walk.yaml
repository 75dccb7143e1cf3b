defaults:
  - auto

move: random_walk
