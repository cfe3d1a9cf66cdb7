"""From a chart to its files.

A chart is laid out once, as a sketch of plain shapes, which is then written as SVG and painted as
PNG. That takes a tenth of the time that Matplotlib's axes would. They are still used for a PDF and
for the figures that a fit returns, which users go on to edit.
"""
