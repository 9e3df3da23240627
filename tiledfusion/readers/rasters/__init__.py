"""Images in files: what they are, and their pixels."""
