"""Multiple imputations: one fit to each, pooled by Rubin's rules."""
