"""The AT Protocol itself: the repo's formats, lexicons, and identities. It knows nothing of images or quotas."""
