"""Two time scales: codes that are chosen once on the statistics, and digital zero forcing on each fade."""

import torch

import sim_env
from sim_env.differentiable import StackModule

STEPS, BATCH, TEST_FADES = 300, 64, 4000

scenario = sim_env.Scenario(channel="sector", users=3)
problem, module = sim_env.Problem.draw(scenario, 0), StackModule(scenario)
values, vectors = torch.linalg.eigh(torch.tensor(problem.covariances / scenario.noise_watts))
roots = (vectors * values.clamp(min=0).sqrt().unsqueeze(-2)).to(torch.complex64)
generator = torch.Generator().manual_seed(0)


def sum_rate(phases: torch.Tensor, fades: int) -> torch.Tensor:
    """The mean over new fades, with the budget split equally over the zero-forcing beams."""
    draws = torch.randn(fades, *roots.shape[:2], 1, dtype=roots.dtype, generator=generator)
    effective = (roots @ draws).squeeze(-1).conj() @ module(module.quantise(phases))  # (fades, users, antennas)
    snr = scenario.power_watts / scenario.users / torch.linalg.inv(effective).abs().square().sum(-2)
    return torch.log2(1 + snr).sum(-1).mean()


phases = (2 * torch.pi * torch.rand(scenario.shape, generator=generator)).requires_grad_()
before, optimiser = sum_rate(phases, TEST_FADES).item(), torch.optim.Adam([phases], lr=0.2, maximize=True)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)
for _ in range(STEPS):
    optimiser.zero_grad()
    sum_rate(phases, BATCH).backward()
    optimiser.step()
    schedule.step()
after = sum_rate(phases, TEST_FADES).item()
print(f"ergodic sum rate on unseen fades: {before:.2f} bit/s/Hz with random codes, {after:.2f} with learnt ones")
print("codes of the first layer:", *module.codes(phases)[0].tolist())
