"""Training the trust network of `guided`."""
