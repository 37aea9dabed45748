"""Several agents, called shards, that share a site's assets through one broker.

The site file assigns each asset to a shard (see ``site.shards``), but an asset is only ever
assessed where its history is. Each shard publishes a retained roster of the histories that it
has, and ``listener`` reads them all. When an asset is assigned elsewhere, ``handover`` has both
shards store its readings until none can be missed. ``moving`` then carries the history across in a
file, for ``betawatch move``.
"""
