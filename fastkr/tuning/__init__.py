"""Choose the kernel and the penalty from the data alone."""
