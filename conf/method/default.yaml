_target_: ebm_torch.methods.default.Default
sgd_steps: auto
ksd_level: auto # training stops when the Stein test's p-value reaches this; null: never
ksd_flip: auto
training_share: auto
