"""The emulated route: the chains move on a learned stand-in, and the model corrects it."""
