"""The compiler turns a loop around a step function into one kernel.

The front end records the step and lowers it to a graph of nodes. The passes in `ir` schedule that graph and emit loops.
The back end renders the loops as C++ or CUDA, builds the source, and launches the kernel.
"""
