"""What the jobs share, from an unfinished image to a published output."""
