"""The plumbing of torch and GPyTorch: transforms, caches, modules, random numbers and memory."""
