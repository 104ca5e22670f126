"""Reading and checking what users pass: arrays, numbers and labels."""
