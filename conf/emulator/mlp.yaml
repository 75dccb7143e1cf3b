_target_: mlp # a neural network, for many calls, inputs or observations
