"""Files and deliveries to lazy DataArrays."""
