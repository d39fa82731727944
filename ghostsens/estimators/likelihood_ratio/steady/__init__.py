"""In a steady state: pilot, plan, sampler, sums and estimates."""
