"""Formatting an amount of money that is given in minor units, such as cents, as Stripe gives it."""

_NO_DECIMALS = "bif clp djf gnf jpy kmf krw mga pyg rwf vnd vuv xaf xof xpf"
_THREE_DECIMALS = "bhd jod kwd omr tnd"


def format_money(amount: int, currency: str) -> str:
    if currency in _NO_DECIMALS.split():
        return f"{amount:,} {currency.upper()}"
    decimals = 3 if currency in _THREE_DECIMALS.split() else 2
    whole, part = divmod(amount, 10**decimals)
    return f"{whole:,}.{part:0{decimals}} {currency.upper()}"
