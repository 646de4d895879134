// Runs the reference PLC directory and PDS on loopback, until standard input closes.
// Usage: node pds.mjs DATA_DIRECTORY PDS_PORT [PLC_URL]. With PLC_URL, it uses that directory and starts none.
// Prints {url, plcUrl, adminPassword} as one line when it is up.
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { join } from 'node:path'
import { PDS, envToCfg, envToSecrets } from '@atproto/pds'
import plcPackage from '@did-plc/server'

const [dataDirectory, port, givenPlcUrl] = process.argv.slice(2)
const secret = () => randomBytes(32).toString('hex')

// Neither server has a setting for its address, and both would listen on every interface.
function startOnLoopback(service) {
  const listen = service.app.listen.bind(service.app)
  service.app.listen = (port) => listen(port, '127.0.0.1')
  return service.start()
}

const plc = givenPlcUrl ? undefined : plcPackage.PlcServer.create({ db: plcPackage.Database.mock(), port: 0 })
const plcUrl = givenPlcUrl ?? `http://127.0.0.1:${(await startOnLoopback(plc)).address().port}`

const env = {
  port: Number(port),
  hostname: 'localhost',
  devMode: true,
  dataDirectory,
  blobstoreDiskLocation: join(dataDirectory, 'blobs'),
  didPlcUrl: plcUrl.replace('127.0.0.1', 'localhost'), // it resolves DIDs only at a host that has a name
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
// Nor is any mail sent.
pds.ctx.mailer.sendPlcOperation = async () => undefined
await startOnLoopback(pds)
console.log(JSON.stringify({ url: config.service.publicUrl, plcUrl, adminPassword: env.adminPassword }))

await once(process.stdin.resume(), 'end')
await pds.destroy()
await plc?.destroy()
process.exit(0)
