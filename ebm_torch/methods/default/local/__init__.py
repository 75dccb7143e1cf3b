"""The local route: the chains move on the model by pCN, and the estimate is their own."""
