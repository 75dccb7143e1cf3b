_target_: null # the chains move on the model itself
