"""The context model in integers, which `tuned` and `layered` code with."""
