"""Playing methods on instances: jobs, workers and stored results."""
