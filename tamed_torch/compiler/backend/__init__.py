"""The back end renders loops as source code, builds a kernel, and runs it on a CPU or on CUDA."""
