"""The two settings of the training loop: the default and the paper's."""
