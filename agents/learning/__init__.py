"""Training either policy: the plan, imitation, the stages and the run folder."""
