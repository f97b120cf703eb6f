"""Runs the three examples together. A `TamedEulerSDE` supplies the problem, and its solver is replaced."""

from dataclasses import replace

import numpy as np
import torch
from method import Ralston
from observer import RunningMaximum
from wrapper import Projected

import tamed_torch as tt
from tamed_torch.solving.controllers.guard import Guard
from tamed_torch.solving.saving import span_for
from tamed_torch.solving.solver import Solver

sde, y0 = tt.TamedEulerSDE(lambda y: 20 * (torch.eye(3)[1] - y), 0.0, dt=0.25), torch.eye(3)[[0, 2]]
driver = replace(sde._driver(y0), solver=Solver(Projected(Ralston()), Guard(), (RunningMaximum(),)), engine="fused")
carry = driver.start(y0)
saved = driver.solve(carry, span_for(driver.problem.grid, np.array([0.0, 0.4, 1.0]), carry, seed=0)).saved
print(saved["y"][-1], saved["maximum"][-1])  # Each saved part has a row for each of the three times.
