from betawatch_agent.assessing.posterior_cache import PosteriorCache


def test_the_assets_unused_for_longest_lose_their_points_until_the_rest_fit():
    dropped = []
    cache = PosteriorCache(dropped.append, most=10)
    for asset, size in [("a", 4), ("b", 4), ("a", 4), ("c", 2), ("none", 0)]:
        cache.used(asset, size)
    assert dropped == []
    cache.used("d", 3)
    assert dropped == ["b"]
    cache.used("huge", 50)
    assert dropped == ["b", "a", "c", "d"]
