"""The commands, with their progress and tables. Each `python -m kinpde.VERB` is a shim for one."""
