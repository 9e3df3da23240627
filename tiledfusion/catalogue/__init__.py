"""What describes a finished output: its preview, its footprint and its STAC item."""
