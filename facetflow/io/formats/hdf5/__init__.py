"""HDF5 that is not NetCDF: plain datasets, CT scans and Imaris, read through h5py."""
