"""Many fits of one model, as a job for `batch`."""
