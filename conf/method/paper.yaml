_target_: ebm_torch.methods.paper.Paper
ksd_level: auto # the run stops when the Stein test's p-value reaches this; null: never
ksd_flip: auto
decay: auto # after step n the rate is multiplied by exp(-decay * n)
min_learning_rate: auto
