"""Gives each fill its dose, and reports how each product was read."""
