// Follows a firehose with the reference consumer, which resolves each DID and verifies each op, and returns
// the first `count` events. A commit gives one event per op.
import { IdResolver } from '@atproto/identity'
import { Firehose } from '@atproto/sync'
import { command } from './command.mjs'

// The resolver's own fetch refuses loopback, which is the only place a test may reach.
function loopbackFetch(input, options) {
  const { hostname } = new URL(input.url ?? input)
  if (!['localhost', '127.0.0.1'].includes(hostname)) throw new Error(`${hostname} is not on loopback`)
  return fetch(input, options)
}

function summarize({ event, seq, did, collection, rkey, record, active }) {
  const fields = { event, seq, did, path: collection && `${collection}/${rkey}`, record, active }
  return Object.fromEntries(Object.entries(fields).filter(([, value]) => value !== undefined))
}

await command(({ url, cursor, count, plcUrl, timeout }) => {
  const { promise, resolve, reject } = Promise.withResolvers()
  const events = []
  // The consumer drops an op that fails its proof without a word, so that fault shows as too few events.
  setTimeout(() => reject(new Error(`only ${events.length} of ${count} events arrived`)), timeout)
  new Firehose({
    service: url.replace(/^http/, 'ws'),
    idResolver: new IdResolver({ plcUrl, fetch: loopbackFetch }),
    unauthenticatedHandles: true, // Verifying a handle would query the real DNS.
    getCursor: () => cursor ?? undefined,
    onError: reject,
    handleEvent(event) {
      if (events.push(summarize(event)) === count) resolve([...events])
    },
  }).start()
  return promise
})
