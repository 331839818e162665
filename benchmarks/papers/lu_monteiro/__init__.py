"""`ModifiedBarrier` on the problems of Lu and Monteiro (2006)."""
