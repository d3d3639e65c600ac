"""The keys that name a chain's random streams."""
from libc.stdint cimport uint64_t

BLOCK = TF_BLOCK


cdef class Keys:
    """Hands each call of a kernel its own key, from the chain, the iteration and the call's turn.

    A kernel opens one stream per block from its key. So a chain's only random state is the
    number of its iteration.
    """

    def __init__(self, uint64_t low, uint64_t high):
        self.state.chain.low = low
        self.state.chain.high = high

    def begin(self, uint64_t iteration):
        """Start handing out the keys of an iteration, from its first."""
        self.state.iteration = iteration
        self.state.calls = 0

    def take(self):
        """Return the next key as two integers, to seed a NumPy generator."""
        cdef tf_key key = tf_next_key(&self.state)
        return key.low, key.high
