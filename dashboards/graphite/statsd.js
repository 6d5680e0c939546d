// For Etsy's statsd: node stats.js statsd.js
{
  address: "127.0.0.1", port: 8125,
  mgmt_address: "127.0.0.1", mgmt_port: 8126,
  graphiteHost: "127.0.0.1", graphitePort: 2003,
  // This must equal the first step in storage-schemas.conf, or carbon throws flushes away.
  flushInterval: 10000,
  // Otherwise the last gauges of a process that was killed are repeated for ever.
  deleteIdleStats: true
}
