// Parses a party's transactions as Canton's own wallets do: node parse.js < INPUT
// The input has the party, its transactions, and the answers of events-by-contract-id.
import { json } from 'node:stream/consumers'
import { TransactionParser } from '@canton-network/core-tx-parser'

const { party, transactions, contracts } = await json(process.stdin)
const ledger = {
  async request({ params }) {
    const events = contracts[params.body.contractId]
    if (!events) throw { code: 'CONTRACT_EVENTS_NOT_FOUND' }
    return events
  },
}
const parsed = transactions.map((each) => new TransactionParser(ledger, each, party, false).parseTransaction())
console.log(JSON.stringify(await Promise.all(parsed)))
