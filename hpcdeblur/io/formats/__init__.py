"""One module a file format, imported only when such a file is met.

Each has ``read(path, name)``, which returns a Stack. Those that results can be exported to also
have ``write(path, array, metadata)``.
"""
