"""The estimator. It works on arrays and does no I/O."""
