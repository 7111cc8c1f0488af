"""Training a policy: imitation of a teacher, and then reinforcement learning.

The task: an episode is one *drop*, which is one placement of the users, and starts from random *codes*, which are the
indices of the atoms' phases. At each step every atom may change its code, and the env chooses the powers. The result is
the best step. In a *tracking* episode users move or switches cost, and every step counts. The policy mainly sees
*sensitivities*, which are the changes in rate if one atom alone changes, for a *shortlist* of users that a heuristic
picks. `sim_env/envs/observation.py` defines those, `agents/policies/per_atom/features.py` says what the policy makes
of them, and `agents/wmmse_admm/teachers.py` says what the teacher's labels are.

The files, in the order in which to read them:

- `plan.py` has the settings, and says which stages a run consists of.
- `training.py` has `train`, the loop over the stages.
- `stages.py` runs one stage, and validates its result. `imitation.py` labels states and fits the policy to them.
- `run_folder.py` saves the state after each stage, and loads it to resume. `curve.py` draws the learning curve.
- `kinds.py` holds all that training does differently for each kind of policy. Each kind gives a `Learner`, which
  `learner.py` defines. `sb3_learner.py` implements it with Stable-Baselines3, and `evolution.py` with evolution
  strategies for the unfolded policy.

What the per-atom policy is rewarded for is in `agents/policies/per_atom/reward.py`. `adapter.py` is not used here: it
serves users' own Stable-Baselines3 code.
"""
