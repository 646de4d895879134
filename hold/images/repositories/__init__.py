"""Images by repository, as the registry API shows them. The callers check who may do what."""
