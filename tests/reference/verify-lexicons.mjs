// Verifies every lexicon under a directory, that their references lead somewhere, and that each record fits
// the lexicon its $type names. Returns the lexicons' ids.
import { readFileSync, readdirSync } from 'node:fs'
import { join } from 'node:path'
import { lexStringify } from '@atproto/lex-json'
import { Lexicons, jsonStringToLex, parseLexiconDoc } from '@atproto/lexicon'
import { command } from './command.mjs'

function readLexicon(path) {
  try {
    return parseLexiconDoc(JSON.parse(readFileSync(path, 'utf8')))
  } catch (cause) {
    throw new Error(path, { cause })
  }
}

function* references(node) {
  if (node === null || typeof node !== 'object') return
  if (node.type === 'ref') yield node.ref
  if (node.type === 'union') yield* node.refs
  for (const child of Object.values(node)) yield* references(child)
}

await command(({ directory, records }) => {
  const files = readdirSync(directory, { recursive: true }).filter((name) => name.endsWith('.json'))
  if (files.length === 0) throw new Error(`no lexicons in ${directory}`)
  const lexicons = new Lexicons(files.map((name) => readLexicon(join(directory, name))))
  for (const reference of references([...lexicons])) lexicons.getDefOrThrow(reference)
  for (const record of records) lexicons.assertValidRecord(record.$type, jsonStringToLex(lexStringify(record)))
  return [...lexicons].map((lexicon) => lexicon.id).sort()
})
