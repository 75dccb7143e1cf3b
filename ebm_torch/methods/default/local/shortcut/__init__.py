"""A shortcut from the posterior to the event, for a model with gradients and a few readings.

A short pass teaches a network. The way from one end to the other is then free, and the calls go to
the two ends: each bridges from the network to the model. Begin at estimate.py.
"""
