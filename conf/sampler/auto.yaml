move: auto
chains: auto
step: auto
# method=paper only:
samples: auto
thinning: auto
burn_in: auto
