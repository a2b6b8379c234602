import ctypes

import numba
import pytest

from qsd_sparse._elimination.products import blas_routine


@pytest.mark.parametrize("integer", [ctypes.c_int32, ctypes.c_int64])
def test_blas_may_have_integers_of_either_width(integer):
    seen = []
    kind = ctypes.CFUNCTYPE(None, ctypes.POINTER(integer), ctypes.POINTER(integer))
    callback = kind(lambda m, n: seen.extend([m[0], n[0]]))
    routine = blas_routine(integer.__name__, ctypes.cast(callback, ctypes.c_void_p).value)
    numba.njit(lambda m, n: routine((m, n)))(7, 2**31 - 1)
    assert seen == [7, 2**31 - 1]
