"""From a step function to a program: record a tape, and lower it by rules."""
