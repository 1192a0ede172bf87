"""Write the nested v7.3 file and the NetCDF files. Needs hdf5storage, netCDF4 and scipy."""

import hdf5storage
import netCDF4
import numpy as np
import scipy.io

workspace = scipy.io.loadmat("octave_nested_v7.mat")
workspace = {name: value for name, value in workspace.items() if not name.startswith("_")}
hdf5storage.savemat("hdf5storage_nested_v73.mat", workspace, store_python_metadata=False)

# Sample s of stop k at receiver m is s + 10 k + j m / 2. Stop 3 has no real part, and stop 4 no
# imaginary part.
sample, stop, receiver = np.indices((2, 5, 3))
for name, format in (("netcdf3.nc", "NETCDF3_64BIT_OFFSET"), ("netcdf4.nc", "NETCDF4")):
    with netCDF4.Dataset(name, "w", format=format) as file:
        axes = {"time": None, "stop": 5, "receiver": 3}
        for axis, length in axes.items():
            file.createDimension(axis, length)
        real = file.createVariable("h_re", "f4", tuple(axes))
        real[:] = np.ma.masked_where(stop == 3, sample + 10 * stop)
        packed = file.createVariable("h_im", "i2", tuple(axes), fill_value=-99)
        packed.scale_factor, packed.add_offset = 0.25, 5.0
        packed[:] = np.ma.masked_where(stop == 4, receiver / 2)
        power = file.createVariable("tx", "f8")
        power.units, power[...] = "dBm", 20
