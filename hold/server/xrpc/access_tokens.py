"""Access tokens, and the name under which a caller pushes."""

from hold.accounts.access_tokens import AccessTokens
from hold.accounts.owner_names import OwnerNames
from hold.base.text import without_none
from hold.server.xrpc.call import Call
from hold.server.xrpc.methods import Methods, Output
from hold.settings.model import RegistrySettings
from hold.settings.server import ServerSettings

methods = Methods()


@methods("createAccessToken")
async def create_access_token(call: Call, tokens: AccessTokens) -> Output:
    # An AppView must not turn the token that it was lent into one that lasts.
    actor, fields = await call.user_with_method_token(), call.input
    created, text = await tokens.create(
        actor, fields["name"], fields["access"], fields.get("repositories"), call.expiry
    )
    return {"id": created.id, "token": text}


@methods("listAccessTokens")
async def list_access_tokens(call: Call, tokens: AccessTokens) -> Output:
    return {"tokens": [token.to_json() for token in await tokens.listed_for(await call.target_user())]}


@methods("revokeAccessToken")
async def revoke_access_token(call: Call, tokens: AccessTokens) -> Output:
    actor, token = await call.user(), await tokens.find(call.input["id"])
    if token is None:
        return {"revoked": False}
    await call.target_user(token.user)
    return {"revoked": await tokens.revoke(actor, token)}


@methods("getCaller")
async def get_caller(
    call: Call, names: OwnerNames, server: ServerSettings, registry: RegistrySettings
) -> Output:
    actor = await call.user()
    return without_none(
        did=actor.did,
        isMember=actor.is_member,
        name=await names.name_to_push_as(actor.did) if actor.is_member or actor.is_captain else None,
        registry=server.authority if registry.enabled else None,
    )
