"""The public functions: they read users' arguments and join the layers below."""
