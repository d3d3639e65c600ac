"""Set-up of the links that links.h describes, from a sparse matrix of pair numbers."""
from tunefield._core.keys cimport TF_BLOCK
from tunefield._core.pointers cimport index_rows
from tunefield._core.typedefs cimport index_t

ROW = TF_ROW

cdef enum:
    SHORTEST_RUN = 4


cdef class Links:
    """The starts (blocks + 1, 4), runs (runs, 4) and singles (singles, 3), bound for C."""

    def __init__(self, starts, runs, singles):
        self.starts, self.runs, self.singles = starts, runs, singles
        self.links.n_blocks = len(starts) - 1
        self.links.starts = <tf_start *> index_rows(starts)
        self.links.runs = <tf_run *> index_rows(runs)
        self.links.singles = <tf_single *> index_rows(singles)

    def __reduce__(self):
        return Links, (self.starts, self.runs, self.singles)


# A walk over a block's entries: every cell's first, then every cell's second, and so on. On a
# lattice that visits one direction at a time.
cdef struct Walk:
    index_t cells[TF_BLOCK]
    index_t count, kept, place, slot, cell, entry


cdef inline void begin_walk(Walk *walk, index_t first, index_t last) noexcept nogil:
    cdef index_t cell
    for cell in range(first, last):
        walk.cells[cell - first] = cell
    walk.count, walk.kept, walk.place, walk.slot = last - first, 0, 0, 0


cdef inline bint advance(Walk *walk, const index_t *indptr) noexcept nogil:
    while walk.count:
        if walk.place == walk.count:
            walk.count, walk.kept, walk.place = walk.kept, 0, 0
            walk.slot += 1
            continue
        walk.cell = walk.cells[walk.place]
        walk.entry = indptr[walk.cell] + walk.slot
        walk.place += 1
        if walk.entry < indptr[walk.cell + 1]:
            walk.cells[walk.kept] = walk.cell
            walk.kept += 1
            return True
    return False


def number_pairs(const index_t[::1] blocks, const index_t[::1] indptr, index_t[::1] out):
    """Overwrite out with a number for each entry of a CSR matrix, in the order of the walk."""
    cdef Walk walk
    cdef Py_ssize_t block
    cdef index_t number = 0
    with nogil:
        for block in range(blocks.shape[0] - 1):
            begin_walk(&walk, blocks[block], blocks[block + 1])
            while advance(&walk, &indptr[0]):
                out[walk.entry] = number
                number += 1


cdef inline void store(
    tf_run run, tf_start *count, tf_run *runs, tf_single *singles
) noexcept nogil:
    cdef index_t k
    count.link += run.length
    if run.length >= SHORTEST_RUN:
        if runs:
            runs[count.run] = run
        count.run += 1
        return
    for k in range(run.length):
        if singles:
            singles[count.single] = tf_single(run.cell + k, run.neighbour + k, run.pair + k)
        count.single += 1


def find_runs(
    const index_t[::1] blocks,
    const index_t[::1] indptr,
    const index_t[::1] neighbours,
    const index_t[::1] pairs,
    index_t[:, ::1] starts,
    index_t[:, ::1] runs,
    index_t[:, ::1] singles,
):
    """Overwrite starts, runs and singles. With None for the last two, starts gives their sizes."""
    cdef Walk walk
    cdef Py_ssize_t block
    cdef tf_run run
    cdef tf_start count = tf_start(0, 0, 0, 0)
    cdef tf_start *table = <tf_start *> index_rows(starts)
    cdef tf_run *run_table = <tf_run *> index_rows(runs)
    cdef tf_single *single_table = <tf_single *> index_rows(singles)
    with nogil:
        table[0] = count
        for block in range(blocks.shape[0] - 1):
            begin_walk(&walk, blocks[block], blocks[block + 1])
            run = tf_run(-1, -1, -1, 0)
            while advance(&walk, &indptr[0]):
                if not (
                    walk.cell == run.cell + run.length
                    and neighbours[walk.entry] == run.neighbour + run.length
                    and pairs[walk.entry] == run.pair + run.length
                ):
                    store(run, &count, run_table, single_table)
                    run = tf_run(walk.cell, neighbours[walk.entry], pairs[walk.entry], 0)
                run.length += 1
            store(run, &count, run_table, single_table)
            count.cell = blocks[block + 1]
            table[block + 1] = count


def list_pairs(Links links, index_t[::1] cells, index_t[::1] neighbours):
    """Overwrite cells and neighbours with the two ends of each pair."""
    cdef tf_start end = links.links.starts[links.links.n_blocks]
    cdef tf_run run
    cdef tf_single single
    cdef index_t number, k
    with nogil:
        for number in range(end.run):
            run = links.links.runs[number]
            for k in range(run.length):
                cells[run.pair + k], neighbours[run.pair + k] = run.cell + k, run.neighbour + k
        for number in range(end.single):
            single = links.links.singles[number]
            cells[single.pair], neighbours[single.pair] = single.cell, single.neighbour
