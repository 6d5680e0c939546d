// An HTTP/2 server that works on so many requests at once, and finishes those that are abandoned.
// Each path has workers of its own. Usage: node server.js PORT WORKERS MILLISECONDS
const { createServer } = require("node:http2");

const [port, workers, work] = process.argv.slice(2).map(Number);
const paths = new Map();

function advance(path) {
  while (path.busy < workers && path.queue.length > 0) {
    const stream = path.queue.shift();
    path.busy += 1;
    setTimeout(() => {
      if (!stream.closed && !stream.destroyed) stream.respond({ ":status": 200 }, { endStream: true });
      path.busy -= 1;
      advance(path);
    }, work);
  }
}

const server = createServer();
server.on("stream", (stream, headers) => {
  const name = headers[":path"];
  if (!paths.has(name)) paths.set(name, { busy: 0, queue: [] });
  stream.on("error", () => {});
  paths.get(name).queue.push(stream);
  advance(paths.get(name));
});
server.listen(port, "127.0.0.1");
