"""Each vendor's deliveries: their files and their metadata."""
