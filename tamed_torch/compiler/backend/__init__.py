"""From a loop nest to a running kernel, on a CPU or on CUDA."""
