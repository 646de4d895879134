"""sync.getRepo beside the reference PDS."""

from collections.abc import AsyncIterator

from bench.figures import Figure, Samples, require, timed
from bench.pushes import fill_pds
from bench.stage import Stage
from hold.protocol.identity.keyfiles import load_key
from tests.support.reference import Reference


async def measure(stage: Stage) -> AsyncIterator[Figure]:
    records = stage.scaled(16_400)
    site, account = await stage.new_site(records), await stage.pds.create_account()
    await fill_pds(stage.pds, account, records)
    ours: list[float] = []
    theirs: list[float] = []
    async with site.serving() as process:

        async def export(url: str, did: str, seconds: list[float]) -> bytes:
            with timed(seconds):
                async with process.http.get(
                    f"{url}/xrpc/com.atproto.sync.getRepo",
                    params={"did": did},
                    headers={"Accept-Encoding": "identity"},  # the PDS would spend time on gzip
                    raise_for_status=True,
                ) as response:
                    return bytes(await response.read())

        for _ in stage.rounds:
            our_car = await export(process.url, process.did, ours)
            their_car = await export(stage.pds.url, account.did, theirs)
    for car, did, key in (
        (our_car, process.did, load_key(site.settings.signing_key_path).public.did_key),
        (their_car, account.did, await stage.pds.did_key(account)),
    ):
        require(len(await Reference().verify_repo(car, did, key)) >= records, f"{did} exported too little")
    work = f"Export of {records:,} records"
    yield Figure(work, Samples(ours, "s"), "reference PDS", Samples(theirs, "s"), at_least=2, inverse=True)
