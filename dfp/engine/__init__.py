"""One solve from end to end: the forms to try, the plan, the loop that runs it, the cache and the log."""
