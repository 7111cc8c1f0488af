"""Fit a stack to the 2-D DFT, so that the wave itself computes it. Any target matrix works the same way."""

import numpy as np
import torch

import sim_env
from sim_env.differentiable import StackModule

SIDE, PORTS, LAYERS, STEPS = 10, 4, 8, 500

# The input and the output are the middle 4×4 atoms of the first layer and of the last. An own W1 feeds those.
hardware = sim_env.Scenario(atoms=SIDE**2, layers=LAYERS, bits=None, propagation="angular-spectrum")
middle = np.flatnonzero(np.pad(np.ones((PORTS, PORTS)), (SIDE - PORTS) // 2))
own = sim_env.Problem.draw(hardware, 0).stack.between, np.eye(SIDE**2)[:, middle]
module = StackModule(sim_env.Scenario(atoms=SIDE**2, layers=LAYERS, bits=None, users=PORTS**2, stack=own))
line = torch.fft.fft(torch.eye(PORTS), norm="ortho").contiguous()
target = torch.kron(line, line)


def misfit(phases: torch.Tensor) -> torch.Tensor:
    """The share of the target's energy that is missed, at the best complex scale."""
    output = module(phases)[middle]
    return 1 - (target.conj() * output).sum().abs() ** 2 / (target.norm() * output.norm()) ** 2


torch.manual_seed(0)
phases = (2 * torch.pi * torch.rand(module.scenario.shape)).requires_grad_()
before, optimiser = misfit(phases).item(), torch.optim.Adam([phases], lr=0.2)
for _ in range(STEPS):
    optimiser.zero_grad()
    misfit(phases).backward()
    optimiser.step()
after = misfit(phases).item()
print(f"misfit: {before:.3f} at random phases, {after:.3f} after {STEPS} steps")
