"""One-time links to the console."""

from hold.accounts.signin.sessions import Sessions
from hold.base.clock import format_instant
from hold.server.xrpc.call import Call
from hold.server.xrpc.methods import Methods, Output

methods = Methods()


@methods("createLoginLink")
async def create_login_link(call: Call, sessions: Sessions) -> Output:
    # A console session has all of its user's rights, so an AppView's reusable token must not open one.
    user = await call.user_with_method_token()
    url, expires_at = await sessions.make_link(user)
    return {"url": url, "userDid": user.did, "expiresAt": format_instant(expires_at)}
