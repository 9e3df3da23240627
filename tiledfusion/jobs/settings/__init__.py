"""The options of the commands: declared, read from text, and checked."""
