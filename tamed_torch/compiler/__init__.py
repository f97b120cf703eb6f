"""Compiles a loop around any step function to one kernel: trace, lower, schedule, render, build, launch."""
