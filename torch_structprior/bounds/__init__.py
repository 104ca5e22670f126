"""A Gaussian within bounds on its entries: the mode, and draws."""
