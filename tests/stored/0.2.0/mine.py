import numpy as np


class BestOf:
    def __init__(self, tries=3):
        self.tries = tries

    def solve(self, problem):
        rng = np.random.default_rng(0)
        tries = [problem.score(problem.random_configuration(rng)) for _ in range(self.tries)]
        return max(tries, key=lambda solution: solution.objective)
