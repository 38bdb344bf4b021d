"""Kernels that take a kernel and give one."""
