// Makes one call with the token standard's own client: node call.js URL METHOD PATH ARGUMENTS
import { TokenStandardClient } from '@canton-network/core-token-standard'

const [url, method, path, rest] = process.argv.slice(2)
const client = new TokenStandardClient(url, { debug() {} }, { getAccessToken: async () => '' })
console.log(JSON.stringify(await client[method](path, ...JSON.parse(rest))))
