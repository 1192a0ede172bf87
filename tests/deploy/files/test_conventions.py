"""How NetCDF and HDF5 mark gaps and pack values."""

import numpy as np
import pytest
from numpy import float32, int8, int16, nan
from numpy.testing import assert_array_equal

from deploy.files.formats.opening import open_workspace

h5py = pytest.importorskip("h5py")


@pytest.mark.parametrize(
    ("stored", "fill", "attributes", "expected"),
    [
        (int16([-32767, 5]), -32767, {}, [nan, 5]),
        (int16([-32767, 5]), None, {}, [-32767, 5]),
        (int16([-32767, 5]), -32767, {"_FillValue": int16(5)}, [-32767, nan]),
        (np.uint32([2**32 - 1, 5]), 2**32 - 1, {}, [nan, 5]),
        (int8([-127, 5]), -127, {}, [-127, 5]),
        (int16([-32767, 5]), -32767, {"_Unsigned": "true"}, [32769, 5]),
        (int8([-1, -2, 5]), None, {"_Unsigned": "True", "_FillValue": int8(-1)}, [nan, 254, 5]),
        (int8([-1, -3, 5]), None, {"_Unsigned": "true", "valid_max": int8(-2)}, [nan, 253, 5]),
        (np.uint8([255, 5]), None, {"_Unsigned": "false"}, [-1, 5]),
        (int8([9, 4]), None, {"scale_factor": 2.0, "valid_range": [0, 300]}, [18, 8]),
        (int8([9, 4]), None, {"scale_factor": 2.0, "valid_range": int8([0, 5])}, [nan, 8]),
        (int8([9, 4]), None, {"scale_factor": 2.0, "valid_range": [0.0, 10.0]}, [nan, 8]),
        (float32([0.1, -1]), None, {"valid_min": 0, "valid_max": 0.1}, [float32(0.1), nan]),
        (float32([3, -1]), None, {"valid_range": "any"}, [3, -1]),
    ],
)
def test_attributes(tmp_path, stored, fill, attributes, expected):
    with h5py.File(tmp_path / "a.h5", "w", userblock_size=2**16) as file:
        file.create_dataset("x", data=stored, fillvalue=fill).attrs.update(attributes)
    with open_workspace(tmp_path / "a.h5", "channel", "H") as workspace:
        assert_array_equal(workspace.load("x"), expected)
