"""STAC items, which can describe the files of any sensor."""
