"""An exported network is a program of integer operations, which a kernel runs."""
