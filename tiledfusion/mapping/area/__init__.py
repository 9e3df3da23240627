"""Areas on the ground: those that a user chooses, and an image's own."""
