"""Where the quadratic model comes from."""
