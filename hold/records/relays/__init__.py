"""Relays carry the hold's records to AppViews. An AppView lists a hold once it has seen the captain record there."""
