"""The SIMD register type that kernels compute with, and the arrays that suit it."""
