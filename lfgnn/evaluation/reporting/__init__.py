"""The report of an experiment, with its plots and tables."""
