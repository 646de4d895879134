"""One-time links to the console."""

from hold.accounts.signin.sessions import Sessions
from hold.base.clock import format_instant
from hold.server.xrpc.call import Call
from hold.server.xrpc.methods import Methods, Output

methods = Methods()


@methods("createLoginLink")
async def create_login_link(call: Call, sessions: Sessions) -> Output:
    user = await call.user_with_own_token()  # a session has every right of its user
    url, expires_at = await sessions.make_link(user)
    return {"url": url, "userDid": user.did, "expiresAt": format_instant(expires_at)}
