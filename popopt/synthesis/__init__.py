"""What a user holds: `Problem`, `Fit` and `Population`, and the settings that lead from one to the next."""
