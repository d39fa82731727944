"""At given times: pilot, plan, sampler, sums and estimates."""
