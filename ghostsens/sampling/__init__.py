"""Running a simulator until the answer is good enough: budgets, workers, and the plan of a run."""
