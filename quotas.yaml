# Storage tiers. The hold reads ./quotas.yaml, or the file that quota.file names.
#
# Units are binary: 1GB = 1GiB = 1073741824 bytes. Every tier needs a quota: a size, or `unlimited`.
# 0 is zero bytes. The captain has no limit.

# List the smallest first: an AppView chooses a tier by its position.
tiers:
  deckhand:
    quota: 5GB
  bosun:
    quota: 50GB
  quartermaster:
    quota: 100GB

defaults:
  # For crew who have no tier, or one that is not listed above.
  new_crew_tier: deckhand
