"""The unfolded policy: the iteration of message passing, with its constants learned for the final rate.

The field calls this deep unfolding. A run of a fixed number of iterations is taken as one function, from random beliefs
to codes. All that controls it is trained so that those codes score well. `agents/message_passing/iteration.py` explains
the iteration, and `fused/corrections.py` beside it the two networks.

| file | what it holds |
|---|---|
| `weights.py` | the arrays that are learned, and their values before training |
| `rule.py` | how they control a run |
| `policy.py` | the agent, which searches with such runs as `message-passing` does with its own |
| `tasks.py` | the single runs that it is trained on. `agents/learning/evolution.py` does the training |
"""
