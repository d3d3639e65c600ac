"""Control of OpenMP's threads, where the build has them."""

cdef extern from * nogil:
    """
    #ifdef _OPENMP
    #include <omp.h>
    #define TF_MOST_THREADS omp_get_max_threads()
    #define TF_HAS_OPENMP 1
    static int tf_swap_levels(int levels) {
        int before = omp_get_max_active_levels();
        omp_set_max_active_levels(levels);
        return before;
    }
    #if defined(__GNUC__) && !defined(__clang__) && __GNUC__ >= 9 && !defined(_WIN32)
    #include <pthread.h>
    /* GNU's pool of threads does not survive a fork: the child would wait on it for ever. */
    static void tf_release_pool(void) { omp_pause_resource_all(omp_pause_soft); }
    #define TF_GUARD_FORKS() pthread_atfork(tf_release_pool, NULL, NULL)
    #else
    #define TF_GUARD_FORKS() 0
    #endif
    #else
    #define TF_MOST_THREADS 1
    #define TF_HAS_OPENMP 0
    #define TF_GUARD_FORKS() 0
    static int tf_swap_levels(int levels) { return levels; }
    #endif
    """
    int TF_MOST_THREADS, TF_HAS_OPENMP
    int TF_GUARD_FORKS()
    int tf_swap_levels(int levels)

TF_GUARD_FORKS()
HAS_OPENMP = bool(TF_HAS_OPENMP)


def most_threads():
    """Return the threads that OpenMP would use, which follows OMP_NUM_THREADS."""
    return TF_MOST_THREADS


def swap_active_levels(int levels):
    """Set how deep this thread's parallel regions may nest, 0 for none; return the old depth."""
    return tf_swap_levels(levels)
