"""No remedy goes without a test that follows it."""

from tests.support.advice import named_remedies, unfollowed


def test_every_remedy_in_the_source_is_followed_by_a_test():
    assert len(named_remedies()) > 400
    assert unfollowed() == []
