"""What happens to an image: its upload, the recording and removal of its manifest, and garbage collection."""
