"""Telling owners what their agents do, with messages in the Standard Webhooks form.

`verdicts`, `approvals` and `budgets` find events in the store and queue them there. `delivery`
sends what is queued, and `sender` runs them all.
"""
