"""One-time links to the console."""

from hold.clock import format_instant
from hold.xrpc.call import Call
from hold.xrpc.methods import Methods, Output

methods = Methods()


@methods("createLoginLink")
async def create_login_link(call: Call) -> Output:
    # A session has every right of its user, which a token lent to an AppView must not gain.
    await call.require_own_token()
    user = await call.user()
    url, expires_at = await call.hold.sessions.make_link(user)
    return {"url": url, "userDid": user.did, "expiresAt": format_instant(expires_at)}
