"""Executes the PTX that NVIDIA's compiler makes, on the host.

`translation.py` turns a module into one C function, with the rows of `instructions.py`. `machine.c` runs that function
once for each thread, and checks every access to memory. `machine.py` builds and launches it.
"""
