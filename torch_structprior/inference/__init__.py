"""From a prior and measurements to a posterior. Everything here computes in float64."""
