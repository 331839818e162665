"""The time and memory of one L-BFGS step, in trjax and its peers."""
