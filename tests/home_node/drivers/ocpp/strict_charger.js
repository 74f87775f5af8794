// A charger made with ocpp-rpc in strict mode, which holds every message to the OCPP 1.6 schemas.
// Each line on standard input is a call to make: [action, fields]. Each line of output is an event.
const readline = require("node:readline");
const { RPCClient } = require("ocpp-rpc");

const [endpoint, identity, password, rateUnit] = process.argv.slice(2);
const say = (...event) => console.log(JSON.stringify(event));
const client = new RPCClient({
  endpoint, identity, password, protocols: ["ocpp1.6"], strictMode: true, reconnect: false,
});
const configurationKey = [
  { key: "ChargingScheduleAllowedChargingRateUnit", readonly: true, value: rateUnit },
  { key: "ChargeProfileMaxStackLevel", readonly: true, value: "3" },
];

client.on("strictValidationFailure", (event) => say("invalid", event.method, event.error.message));
client.on("badMessage", (event) => say("invalid", "frame", event.error.message));
client.handle(({ method, params }) => {
  say("called", method, params);
  return method === "GetConfiguration" ? { configurationKey } : { status: "Accepted" };
});

async function main() {
  await client.connect();
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const [action, fields] = JSON.parse(line);
    say("answered", action, await client.call(action, fields));
  }
  await client.close();
}

main().catch((error) => {
  say("failed", String(error.code), error.message);
  process.exit(1);
});
