"""The file formats, each imported only when such a file is met.

A format's module has ``read(path, name)``, which returns a Stack. Those that results can be
exported to also have ``write(path, array, metadata)``. The other modules are their dialects.
"""
