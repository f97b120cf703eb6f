"""The engines own the time loop: eager calls the step, and fused compiles it."""
