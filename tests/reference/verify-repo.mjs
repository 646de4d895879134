// Verifies a whole export, and returns its records by path.
import { cborToLexRecord, verifyRepoCar } from '@atproto/repo'
import { command } from './command.mjs'

await command(async ({ car, did, didKey }) => {
  const { creates, commit } = await verifyRepoCar(car, did, didKey)
  const recordOf = (cid) => cborToLexRecord(commit.newBlocks.get(cid))
  return Object.fromEntries(creates.map(({ collection, rkey, cid }) => [`${collection}/${rkey}`, recordOf(cid)]))
})
