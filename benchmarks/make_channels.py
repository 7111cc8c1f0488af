"""Write examples/channels.mat: R(atom, atom, user, drop) of 6 sector drops, with 16 atoms and 3 users."""

from pathlib import Path

import numpy as np
import scipy.io

from sim_env import Problem, Scenario

scenario = Scenario(channel="sector", atoms=16, users=3)
covariances = np.array([Problem.draw(scenario, seed).covariances for seed in range(6)], np.complex64)
content = {"R": covariances.transpose(2, 3, 1, 0), "format_version": 1}
scipy.io.savemat(Path(__file__).parents[1] / "examples/channels.mat", content, do_compression=True)
