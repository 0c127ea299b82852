"""One solve from end to end: the cache, the retries, the monitor, the check in the user's expressions, the status."""
