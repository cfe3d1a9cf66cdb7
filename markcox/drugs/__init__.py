"""From a drug's name or code to its ingredient, strength and conversion factor."""
