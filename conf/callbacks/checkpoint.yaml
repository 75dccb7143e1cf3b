defaults:
  - ksd
  - _self_

checkpoint:
  _target_: pytorch_lightning.callbacks.ModelCheckpoint
  dirpath: auto # the run folder
