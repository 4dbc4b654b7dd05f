"""From a fit to numbers on a grid: cells, totals and series."""
