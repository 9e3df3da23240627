"""Labels: what an array's bands and numbers mean, and whether that is still true."""
