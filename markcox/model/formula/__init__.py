"""Reading a formula of interactions and splines, and the splines themselves."""
