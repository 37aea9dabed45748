from betawatch_agent.assessing.posterior_cache import Warmth


def test_the_asset_that_has_been_unused_for_longest_is_cooled():
    cooled = []
    warmth = Warmth(cooled.append, most=2)
    for asset in "abacad":
        warmth.used(asset)
    assert cooled == ["b", "c"]
