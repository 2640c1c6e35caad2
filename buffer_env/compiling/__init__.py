"""Kernels, their cache, and the threads that run them."""
