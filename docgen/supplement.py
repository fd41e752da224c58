"""Descriptions that take the place of a docstring, by the name of what they describe."""

SUPPLEMENT = {
    "from_units": 'Convert smallest units to a decimal: 1999 at two decimals is `"19.99"`.',
    "to_units": (
        'Convert a decimal to smallest units: `"19.99"` at two decimals is 1999.'
        " Nothing is rounded."
    ),
    "WebhookSettings.hosts": "The only hosts that an owner's endpoint may name.",
    "WebhookSettings.allow_loopback": (
        "Also let an owner's endpoint be on `127.0.0.1`, `[::1]` or `localhost`, even with"
        " `http://`. Every owner can then post to any port of the validator's machine, so use this"
        " only for a sandbox."
    ),
    "WebhookSettings.endpoints": (
        "The operator's own endpoints, which receive the events of every agent."
    ),
    "WebhookSettings.endpoints_per_owner": "How many endpoints one owner may register.",
    "WebhookSettings.timeout_seconds": "How long one attempt to deliver a message may take.",
    "WebhookEndpoint.secret": (
        "The secret that signs each message: `whsec_` and then 24 to 64 random bytes in base64. It"
        " is best set in the environment."
    ),
    "WebhookEndpoint.events": "The types of event to send.",
}
