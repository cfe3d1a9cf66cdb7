"""Sizes past which input is refused quickly. Each is set well above real use."""

MAX_LEVELS = 200  # of one covariate; more is almost always an id or a measurement read as text
MAX_COEFFICIENTS = 1_000
MAX_MARKS = 500
MAX_BANDWIDTH_CANDIDATES = 1_000
