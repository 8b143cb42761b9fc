"""The linear estimator: an engine, and the plans, fits and streams that users hold."""
