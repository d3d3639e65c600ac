"""Compiled kernels. They trust their input, and fill the arrays that they are given."""
