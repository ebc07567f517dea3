"""What lies behind `jit` and `simd`: compiling kernels, keeping their code and loading it."""
