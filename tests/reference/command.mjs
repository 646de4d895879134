// How every verifier is called: JSON on standard input, then JSON on standard output, or the fault on
// standard error and exit status 1. Bytes and links have their AT Protocol JSON forms, $bytes and $link.
import { text } from 'node:stream/consumers'
import { lexParse, lexStringify } from '@atproto/lex-json'

const describe = (error) => error.message + (error.cause?.message ? `: ${describe(error.cause)}` : '')

export async function command(action) {
  try {
    const result = await action(lexParse(await text(process.stdin)))
    process.stdout.write(lexStringify(result), () => process.exit(0))
  } catch (error) {
    process.stderr.write(describe(error), () => process.exit(1))
  }
}
