# The C types that every kernel shares. Python's side of them is in tunefield/_arrays.py.
from libc.stdint cimport int32_t

ctypedef double real_t
ctypedef int32_t index_t
