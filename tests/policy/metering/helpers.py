from hold.base.digest import digest_of

ALL_TIME = {"start": "1970-01-01", "end": "9999-01-01"}


def by_repository(report):
    return {each["repository"]: (each["byteHours"], each["egressBytes"]) for each in report["repositories"]}


async def usage(user, **period):
    return by_repository(await user.call("getUsageReport", userDid=user.did, **ALL_TIME | period))


async def attributed(hold, partner="acme", **period):
    return by_repository(
        await hold.operator.call("getAttributionReport", partner=partner, **ALL_TIME | period)
    )


def download(caller, owner, data, **fields):
    return caller.call("com.atproto.sync.getBlob", did=owner.did, cid=digest_of(data), **fields)
