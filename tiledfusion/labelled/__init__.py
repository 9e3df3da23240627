"""What a DataArray says of its grid and its bands, and how to make it say so."""
