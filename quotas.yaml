# Storage tiers. The hold reads ./quotas.yaml, or the file that quota.file names.
#
# Units are binary: 1GB = 1GiB = 1073741824 bytes. Every tier needs a quota: a size, or `unlimited`.
# 0 is zero bytes. The captain has no limit.

# List the smallest first: an AppView chooses a tier by its position.
tiers:
  deckhand:
    quota: 5GB
    # A default retention policy, for crew who have none of their own. See docs/retention.md.
    # retention: {keep_tags: ["*"], keep_within: 30d}
  bosun:
    quota: 50GB
  quartermaster:
    quota: 100GB

defaults:
  # For crew who have no tier, or one that is not listed above.
  new_crew_tier: deckhand

# The other resources are unlimited unless they are named here. A tier can change the first five under its own
# `limits`, and can have its own `mode`. See docs/quotas.md. Send SIGHUP to reload this file.
# limits:
#   repository_storage: 20GB
#   blob_size: 10GB
#   repositories: 100
#   manifests: 10000
#   downloads: 500GB
#   crew: 1000
#   physical_storage: 20TB
