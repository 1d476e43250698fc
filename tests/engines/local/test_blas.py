import numpy  # noqa: F401
from threadpoolctl import threadpool_limits

from recap_audit.engines.local.blas import _libraries, one_blas_thread


def threads():
    return {library["num_threads"] for library in _libraries().info()}


def test_the_hosts_setting_comes_back_when_the_last_user_leaves():
    with threadpool_limits(2, user_api="blas"):
        first, second = one_blas_thread(), one_blas_thread()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert threads() <= {1}
        second.__exit__(None, None, None)
        assert 1 not in threads()
