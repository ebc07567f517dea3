"""What every layer leans on: outputs, threads, spelling, the kernel cache and vectors."""
