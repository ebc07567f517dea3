"""The command line: the only place that knows Hydra, prints or exits."""
