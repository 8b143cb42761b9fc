"""Three cuts that grow while raw frames arrive."""
