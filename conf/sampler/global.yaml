defaults:
  - auto

move: none # only the learned global proposal moves the chains
