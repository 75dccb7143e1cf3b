# The paper's recursion, which each method builds with its own rate and momentum.
_target_: auto
lr: auto
momentum: auto
