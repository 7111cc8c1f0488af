"""Names for the loosely typed values that an evaluation passes around: users' agents, and data stored as JSON."""

from typing import Any, TypeAlias

AnyAgent: TypeAlias = Any
"""An agent of ours or of a user. It needs no base class, so the evaluation looks its methods up when it runs.

It must have one of these:

- `solve(problem)`, which returns a `Solution`, or codes or phases of shape (L, N);
- `predict(observation, state, episode_start, deterministic)`, which returns an action and a state, as a model of
  Stable-Baselines3 (SB3) does.

It may also have `bind(env)`, `needs` and `ignores(scenario)`, as `agents.Agent` has, and SB3's `set_random_seed(seed)`.
"""

Part: TypeAlias = Any
"""Any object that is found inside a user's agent or wrapper, and is inspected or copied without knowing its type."""

FieldValue: TypeAlias = Any
"""The value of a field of a `Scenario`. Its type depends on the field."""

Option: TypeAlias = Any
"""The value of a keyword that is passed on unread, mostly to `run_study`."""

JsonValue: TypeAlias = Any
"""A number, a string, a flag or None, or a list or a dictionary of those. Its key says which."""

JsonDict: TypeAlias = dict[str, JsonValue]
"""A dictionary that is stored as JSON."""

Row: TypeAlias = JsonDict
"""The outcome of one trial: one agent on one drop, at one point of the grid. docs/results.md lists the keys."""

SummaryLine: TypeAlias = JsonDict
"""The means of one agent's rows at one point, with their margins. `Results.summary` makes them."""

AgentDescription: TypeAlias = JsonDict
"""What a results folder records about an agent. `contestants.describe` lists the keys."""
