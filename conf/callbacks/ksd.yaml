# Lightning callbacks by name. Any other entry needs a `_target_`.
ksd:
  level: auto # the method's ksd_level
  patience: auto # rounds in a row that must reach it: 1
