"""The HDF5 layout: writing frames safely, reading them, and checkpoints."""

FORMAT_VERSION = 1
