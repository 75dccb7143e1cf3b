defaults:
  - auto

move: pcn
