"""What every part uses: input checks, memory limits, rounding, factorisations and products."""
