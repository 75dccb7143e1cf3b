# Will the groundwater reach the cellar floor in a wet winter?
inputs:
  recharge: {distribution: lognormal, mean: 2.0, cov: 0.2} # mm/day
  river_level: {distribution: gumbel, mean: 10.0, std: 0.3} # m
  log_transmissivity: # ln(m²/day), one value for each of the 32 cells
    {distribution: multivariate_normal, mean: 4.6, covariance: aquifer.py:covariance}

backend: numpy
simulator: aquifer.py:simulate
quantity: aquifer.py:head_at_house
threshold: 13.5 # m, the cellar floor

likelihood:
  forward: aquifer.py:heads_at_wells
  observations: {file: wells.csv, column: head}
  noise: 0.15 # m
