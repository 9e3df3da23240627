"""What a whole scene holds, and which of its ground can be learnt from."""
