"""Mark-specific proportional hazards for recurrent events."""
