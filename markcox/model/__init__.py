"""The estimator. It works on arrays and does no I/O.

`prepare` builds the arrays once, `choose_windows` settles the bandwidths, `fit_window` is the task
for one mark, and `FittedModel` gathers the results.
"""
