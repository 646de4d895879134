// Verifies the proof for one path, and returns its record, or null for a proof of absence.
import { parseDataKey, verifyProofs, verifyRecords } from '@atproto/repo'
import { command } from './command.mjs'

await command(async ({ car, did, didKey, path }) => {
  const { collection, rkey } = parseDataKey(path)
  // This throws unless the blocks settle the question, so a refuted absence is a proven presence.
  const absence = await verifyProofs(car, [{ collection, rkey, cid: null }], did, didKey)
  if (absence.verified.length > 0) return null
  const records = await verifyRecords(car, did, didKey)
  return records.find((each) => each.collection === collection && each.rkey === rkey).record
})
