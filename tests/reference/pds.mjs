// Runs the reference PLC directory and PDS on loopback, until standard input closes.
// Usage: node pds.mjs DATA_DIRECTORY PDS_PORT. Prints {url, plcUrl} as one line when both are up.
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { join } from 'node:path'
import { PDS, envToCfg, envToSecrets } from '@atproto/pds'
import plcPackage from '@did-plc/server'

const [dataDirectory, port] = process.argv.slice(2)
const secret = () => randomBytes(32).toString('hex')

// Neither server has a setting for its address, and both would listen on every interface.
function startOnLoopback(service) {
  const listen = service.app.listen.bind(service.app)
  service.app.listen = (port) => listen(port, '127.0.0.1')
  return service.start()
}

const plc = plcPackage.PlcServer.create({ db: plcPackage.Database.mock(), port: 0 })
const plcUrl = `http://127.0.0.1:${(await startOnLoopback(plc)).address().port}`

const env = {
  port: Number(port),
  hostname: 'localhost',
  devMode: true,
  dataDirectory,
  blobstoreDiskLocation: join(dataDirectory, 'blobs'),
  didPlcUrl: plcUrl,
  serviceHandleDomains: ['.test'],
  inviteRequired: false,
  crawlers: [],
  jwtSecret: secret(),
  dpopSecret: secret(),
  adminPassword: secret(),
  plcRotationKeyK256PrivateKeyHex: secret(),
}
const config = envToCfg(env)
const pds = await PDS.create(config, envToSecrets(env))
// A handle that is not one of its own would be looked up in the real DNS.
pds.ctx.idResolver.handle.resolve = async () => undefined
await startOnLoopback(pds)
console.log(JSON.stringify({ url: config.service.publicUrl, plcUrl }))

await once(process.stdin.resume(), 'end')
await pds.destroy()
await plc.destroy()
process.exit(0)
