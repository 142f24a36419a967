"""However a coordinator orders, repeats and drops attempts, a site's sum is in at most one total that opens."""

from itertools import combinations, count

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from glucofed.models.spec import ModelSpec
from glucofed.privacy import fixed_point, masking
from glucofed.privacy.identity import fingerprint, new_identity
from glucofed.privacy.sums import Sum
from glucofed.protocol.faults import RefusalError
from glucofed.protocol.requests.base import Masking
from glucofed.protocol.requests.fitting import Statistics
from glucofed.protocol.requests.masking import Unmask
from glucofed.utils.files import write_bytes
from glucofed_client.policy import Policy
from glucofed_client.storage.folder import SiteFolder
from glucofed_client.training.masks import Masks

SITES = 5
RUNS = count()
ASK, OPEN = "ask", "open"
groups = st.sets(st.integers(0, SITES - 1), min_size=2).map(sorted)


@st.composite
def plans(draw):
    """Attempts as groups with numbers, and every message of them in some order, of which a few are lost."""
    attempts = draw(st.lists(st.tuples(groups, st.integers(1, 3)), min_size=2, max_size=3))
    asks = [(ASK, place, site) for place, (group, _) in enumerate(attempts) for site in group]
    opens = [(OPEN, place, site) for _, place, site in asks]
    mixed = draw(st.permutations(asks + opens) if draw(st.booleans()) else st.permutations(asks))
    lost = draw(st.sets(st.sampled_from(asks + opens), max_size=2))
    return attempts, [message for message in (*mixed, *opens) if message not in lost]


def crossed(numbers):
    """Site 1 is asked for the first group first, and site 2 for the second."""
    asks = [(0, 0), (0, 1), (1, 1), (1, 2), (0, 2), (1, 3)]
    return list(zip(([0, 1, 2], [1, 2, 3]), numbers, strict=True)), [
        (kind, *each) for kind in (ASK, OPEN) for each in asks
    ]


@pytest.fixture(scope="module")
def sites(tmp_path_factory):
    folders = [SiteFolder(tmp_path_factory.mktemp("site")) for _ in range(SITES)]
    for site in folders:
        write_bytes(site.key_file, new_identity())
    return folders


def opened_groups(sites, attempts, messages):
    """Each site's sum is a power of two, so a total says who is in it."""
    run = f"run-{next(RUNS)}"
    pinned = Policy.default().model_copy(
        update={"pinned_peers": [fingerprint(s.identity().public_key()) for s in sites]}
    )
    masks, fields = [Masks(site, run) for site in sites], {"run": run, "model": ModelSpec(name="arx"), "seed": 0}
    adverts = [each.advert().arrays["advert"].tobytes() for each in masks]
    requests = [
        Statistics(**fields, masking=Masking(nonce=f"{place:032x}", group=[adverts[s] for s in group], number=number))
        for place, (group, number) in enumerate(attempts)
    ]
    replies, shares = [{} for _ in attempts], [{} for _ in attempts]
    for kind, place, site in messages:
        group, request = attempts[place][0], requests[place]
        try:
            if kind == ASK:
                attempt = masks[site].begin(request, {}, pinned)
                replies[place][site] = attempt.masked(Sum({"a": np.array(2.0**site)}, 1)).arrays
            elif len(replies[place]) == len(group):
                sealed = np.stack([replies[place][member]["sealed"] for member in group])
                unmask = Unmask(**fields, release=request.title, members=len(group))
                answer = masks[site].open_shares(unmask, {"sealed": sealed}).arrays
                if answer["shares"].any():
                    shares[place][group.index(site)] = answer["shares"]
        except RefusalError:
            pass
    opened = []
    for (group, _), sent, revealed in zip(attempts, replies, shares, strict=True):
        if len(revealed) >= masking.threshold(len(group)):
            words = masking.unmask(np.sum([each["masked"] for each in sent.values()], axis=0), revealed)
            assert fixed_point.decode(words, {"a": ()}).arrays["a"] == sum(2**site for site in group)
            opened.append({*group})
    return opened


@settings(max_examples=120)
@given(plans())
@example(crossed((1, 1)))
@example(crossed((1, 2)))
@example(crossed((2, 1)))
def test_no_two_totals_that_open_share_a_site(sites, plan):
    assert not any(one & other for one, other in combinations(opened_groups(sites, *plan), 2))


def test_an_honest_retry_opens_even_with_a_site_that_was_not_in_the_first_attempt(sites):
    attempts = [([0, 1, 2], 1), ([1, 2, 3], 2)]
    messages = [(kind, place, site) for kind in (ASK, OPEN) for place in (0, 1) for site in attempts[place][0]]
    assert opened_groups(sites, attempts, messages) == [{1, 2, 3}]
