"""The front end records a step function on a tape, and lowers the tape to a program by one rule for each operation."""
