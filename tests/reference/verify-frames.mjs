// Verifies consecutive firehose frames of one repo as a sync 1.1 relay would, each from its own blocks alone.
// Returns the messages without their blocks.
import { decodeAll } from '@atproto/lex-cbor'
import { MST, MemoryBlockstore, def, readCarWithRoot, verifyCommitSig } from '@atproto/repo'
import { command } from './command.mjs'
// The package compiles the schema in, but does not export it.
import { com } from './node_modules/@atproto/sync/dist/lexicons/index.js'

const MAX_OPS = 200
const { subscribeRepos } = com.atproto.sync
const KINDS = ['#commit', '#sync', '#identity', '#account', '#info']

function check(condition, fault) {
  if (!condition) throw new Error(fault)
}

function parseFrame(frame) {
  const [header, body, ...rest] = decodeAll(frame)
  check(header.op === 1 && KINDS.includes(header.t), `not a known message: ${JSON.stringify(header)}`)
  check(body && rest.length === 0, 'a frame is one header and one body')
  const kind = header.t.slice(1)
  return { kind, ...subscribeRepos[kind].parse(body) }
}

async function signedCommit(message, did, didKey) {
  const { root, blocks } = await readCarWithRoot(message.blocks)
  const store = new MemoryBlockstore(blocks)
  const commit = await store.readObj(root, def.commit)
  check(commit.did === did, `the commit is of ${commit.did}`)
  check(commit.rev === message.rev, "rev is not the commit's")
  check(await verifyCommitSig(commit, didKey), 'invalid signature on the commit')
  return { root, store, commit }
}

async function undo(store, root, ops) {
  let tree = MST.load(store, root)
  for (const { action, path, prev } of ops) {
    if (action === 'create') tree = await tree.delete(path)
    else if (action === 'update') tree = await tree.update(path, prev)
    else tree = await tree.add(path, prev)
  }
  return tree.getPointer()
}

async function checkOp(store, root, { action, path, cid, prev }) {
  check(['create', 'update', 'delete'].includes(action), `${path}: unknown action ${action}`)
  check((action === 'create') === (prev === undefined), `${path}: prev does not fit ${action}`)
  check((action === 'delete') === (cid === null), `${path}: cid does not fit ${action}`)
  const found = await MST.load(store, root).get(path)
  check(String(found) === String(cid), `${path}: the tree has ${found}, the op has ${cid}`)
  if (cid) await store.readRecord(cid)
}

async function checkCommit(message, { root, store, commit }, previous) {
  const { ops, since } = message
  check(root.equals(message.commit), "commit is not the blocks' root")
  check(!message.tooBig && !message.rebase, 'tooBig and rebase must be false')
  check(ops.length <= MAX_OPS, `more than ${MAX_OPS} ops`)
  check(new Set(ops.map((op) => op.path)).size === ops.length, 'a path is written twice')
  check(since === null || since < message.rev, 'rev does not rise')
  check(since === null || message.prevData, 'prevData is missing')
  const prevData = message.prevData ?? (await (await MST.create(store)).getPointer())
  if (previous) {
    check(since === previous.rev, `since is ${since}, but the last rev was ${previous.rev}`)
    check(prevData.equals(previous.data), "prevData is not the last commit's tree")
  }
  for (const op of ops) await checkOp(store, commit.data, op)
  for (const order of [ops, ops.toReversed()]) {
    check(prevData.equals(await undo(store, commit.data, order)), 'undoing the ops does not give prevData')
  }
}

await command(async ({ frames, did, didKey }) => {
  let lastSeq = 0
  let lastCommit = null

  async function verify(frame) {
    const message = parseFrame(frame)
    if (message.kind === 'info') return message
    check(message.seq > lastSeq, `seq ${message.seq} does not rise above ${lastSeq}`)
    check((message.repo ?? message.did) === did, `the event is not about ${did}`)
    lastSeq = message.seq
    if (message.blocks) {
      const signed = await signedCommit(message, did, didKey)
      if (message.kind === 'commit') await checkCommit(message, signed, lastCommit)
      lastCommit = signed.commit
    }
    const { blocks, ...summary } = message
    return summary
  }

  const messages = []
  for (const [index, frame] of frames.entries()) {
    messages.push(await verify(frame).catch((cause) => Promise.reject(new Error(`frame ${index}`, { cause }))))
  }
  return messages
})
