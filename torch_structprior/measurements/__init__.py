"""What was measured: the design Φ, the values y, their noise, and summaries of them."""
