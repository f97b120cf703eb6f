from tamed_torch.errors import *
from tamed_torch.sde import TamedEulerSDE, load
from tamed_torch.sampling.sample import sample, Draws
