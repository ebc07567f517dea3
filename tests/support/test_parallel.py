import numpy  # noqa: F401
from threadpoolctl import threadpool_info, threadpool_limits

from lfgnn.support.parallel import limited, one_blas_thread, thread_count


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_blas_gets_its_threads_back_after_blocks_that_overlap():
    with threadpool_limits(3, "blas"):
        before = blas_threads()
        first, second, third = one_blas_thread(), one_blas_thread(), limited(2)
        for block in (first, second, third):
            block.__enter__()
        first.__exit__(None, None, None)
        assert blas_threads() == {1}
        second.__exit__(None, None, None)
        assert blas_threads() == {min(size, 2) for size in before} and thread_count(None) == 2
        third.__exit__(None, None, None)
        assert blas_threads() == before
