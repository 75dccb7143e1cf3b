"""A ladder of levels, which subset simulation, BUS and the local route all climb.

Each population of chains is resampled from all states of the one before, under a steeper tilt of
the prior. That is waste-free sequential Monte Carlo (Dau and Chopin, 2022).
"""
