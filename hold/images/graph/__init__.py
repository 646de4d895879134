"""One user's manifests, grouped into images. Clean-up and the console's pages both work from this."""
