_target_: gp # a Gaussian process, for few calls
