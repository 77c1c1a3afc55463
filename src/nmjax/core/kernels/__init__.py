"""Compiling whole stretches of a program as single kernels, on the CPU with JAX 0.10.

That release of XLA makes a kernel of every few operations. On short arrays, handing these out takes
longer than their arithmetic, and compiling each apart is most of a first call. It compiles only its
very smallest loops whole, and marks them by an attribute, which we put on any stretch that needs no
library. The attribute is not documented. JAX 0.12 marks far larger loops by itself.
"""
