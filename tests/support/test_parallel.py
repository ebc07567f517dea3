import subprocess
import sys
import time

import numpy  # noqa: F401
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from lfgnn.support.parallel import limited, one_blas_thread, thread_count, thread_map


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


def test_threads_still_work_once_the_main_thread_has_ended():
    script = """
import threading
def late():
    threading.main_thread().join()
    from lfgnn.support.beside import Beside
    from lfgnn.support.parallel import thread_map
    with Beside(2) as beside:
        beside.start(lambda: print(thread_map(abs, [-1, -2, -3], 2)))
threading.Thread(target=late).start()
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout == "[1, 2, 3]\n", done.stderr


def test_a_failure_cancels_the_items_that_wait():
    begun = []

    def work(item):
        begun.append(item)
        time.sleep(0.002)
        return [0][item]

    with pytest.raises(IndexError):
        thread_map(work, range(5000), 2)
    assert len(begun) < 5000
