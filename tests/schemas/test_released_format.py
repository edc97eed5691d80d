"""What users have stored must keep its meaning."""

from hashlib import sha256

from pcm_schemas.migrations import migrations
from tests.support import bids, inputs_of, market


def test_released_scripts_never_change():
    digests = [sha256(script.encode()).hexdigest()[:16] for script in migrations()]
    assert digests[:8] == [
        "c38dd67b79b121c7",
        "45be0988342cffe4",
        "6040635017e65187",
        "748eb6d2762f8f57",
        "a4900d493a8d6cab",
        "ba6dff02ea99667d",
        "f8f1db2412e0209b",
        "2ead9c07aa76afe6",
    ]


def test_the_same_inputs_keep_their_hash():
    # A new hash would make the service solve every open day again. The ids are part of it.
    units = "unit,bus,p_max_mw,participant\ncheap,1,60,Ann Ltd\ndear,1,100,Bo Inc\n"
    files = market(units=units, bids=bids("cheap,energy,,60,10", "dear,energy,,100,30"))
    assert inputs_of(files).input_hash.startswith("6c0a8ce30a3db593")
