// The strict profile for a payment with a delegation, an intent and a cart. Cedar cannot hash or
// verify, so it is given the roots and the signers.
permit (principal, action == Action::"transfer", resource)
when { principal.requires.containsAll(["cart"]) && context has cart }
when { context.amount > 0 && context.now < context.execute_before }
when { context.sender == principal.party }
when { [principal.did, context.controller, context.issuer].containsAny(principal.revoked) == false }
when { [context.roots.delegation, context.roots.intent, context.roots.cart].containsAny(principal.revoked) == false }
when { context.controller == principal.controller }
when { principal.delegation.root == context.roots.delegation }
when { principal.intent.root == context.roots.intent && context.cart.root == context.roots.cart }
when { principal.delegation.principal == principal.did }
when { principal.delegation.controller == context.controller }
when { principal.delegation.signer == context.controller }
when { principal.delegation.start <= context.now && context.now < principal.delegation.end }
when { principal.delegation.operations.contains("transfer") }
when { principal.delegation.protocols.contains("ap2") }
when { principal.delegation.chains.contains("canton:bench") }
when { context.amount <= principal.delegation.per_payment }
when { principal.intent.principal == principal.did }
when { principal.intent.start <= context.now && context.now < principal.intent.end }
when { principal.intent.instrument == context.instrument }
when { context.cart.instrument == context.instrument && principal.instrument == context.instrument }
when { context.cart.intent == context.roots.intent && context.cart.payee == context.receiver }
when { context.cart.signer == context.issuer }
when { [principal.did, context.controller].contains(context.issuer) }
when { principal.intent.signer == context.controller }
when { context.now < context.cart.end && context.cart.total == context.amount }
when { context.start <= context.now && context.now < context.end }
when { !context.nonce_taken }
when { context.spent_today + context.amount <= principal.delegation.daily }
when { context.spent_of_intent + context.amount <= principal.intent.budget };
