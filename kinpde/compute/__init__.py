"""What kernels run on: the compiler, SIMD lanes, threads, memory and MPI ranks."""
